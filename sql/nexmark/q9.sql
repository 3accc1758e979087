-- Each auction with its winning bid.
CREATE QUERY q9 AS
SELECT * FROM CHANGES(winning_bid);
