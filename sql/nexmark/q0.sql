-- Every bid as it came, which shows the cost of the source and the engine alone.
CREATE QUERY q0 AS
SELECT auction, bidder, price, date_time, extra FROM bid;
