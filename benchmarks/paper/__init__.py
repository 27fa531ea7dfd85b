"""Does jidad give the paper's numbers?"""
