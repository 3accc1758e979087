-- Every bid, with a value looked up in a table of 10,000 rows.
CREATE TABLE side_input (key BIGINT PRIMARY KEY, value VARCHAR);
INSERT INTO side_input SELECT n AS key, CAST(n AS VARCHAR) AS value FROM range(10000) numbers (n);

CREATE QUERY q13 AS
SELECT auction, bidder, price, date_time, value FROM bid JOIN side_input ON key = auction % 10000;
