-- The highest bids of each 10 seconds.
CREATE QUERY q7 AS
WITH closed AS (SELECT * FROM TUMBLE(bid, date_time, '10 seconds'))
SELECT auction, bidder, price, date_time, extra
FROM (SELECT window_start, max(price) AS price FROM closed GROUP BY window_start) highest
JOIN closed USING (window_start, price);
