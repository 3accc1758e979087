-- The bids on one auction in 123.
CREATE QUERY q2 AS
SELECT auction, price FROM bid WHERE auction % 123 = 0;
