"""The distributed auction, which decides which unit goes to which request.

The unit that holds a request (`held_calls`) opens its auction (`auctioneer`). The request collects
offers from nearby units (`offer_search`) and bids for them (`bidder`). Those units answer
(`bid_acceptor`), and remember the request in case they come free later (`interests`).
"""
