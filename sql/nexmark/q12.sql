-- The number of bids by each bidder in each 10 seconds of processing time.
CREATE QUERY q12 AS
SELECT bidder, count(*) AS bid_count, now() - INTERVAL '10 seconds' AS starttime, now() AS endtime
FROM SLIDING(bid, '10 seconds', '10 seconds')
GROUP BY bidder;
