"""How much is learnt with a black box, a target or a new plan?"""
