"""How does jidad compare with other tools?"""
