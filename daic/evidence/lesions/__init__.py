"""Evidence that needs no reader: do faint inserted lesions survive a policy?"""
