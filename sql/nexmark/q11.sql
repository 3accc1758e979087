-- The number of bids in each bidder's sessions, which end after 10 seconds without one.
CREATE QUERY q11 AS
SELECT bidder, count(*) AS bid_count, window_start AS starttime, window_end AS endtime
FROM SESSION(bid, date_time, '10 seconds', bidder)
GROUP BY bidder, window_start, window_end;
