-- Every bid, priced in euros.
CREATE QUERY q1 AS
SELECT auction, bidder, euros(price) AS price, date_time, extra FROM bid;
