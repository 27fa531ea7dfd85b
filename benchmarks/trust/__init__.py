"""Can the posteriors, alarms and forecasts be trusted?"""
