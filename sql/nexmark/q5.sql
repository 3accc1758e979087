-- Every 2 seconds, the auctions that drew the most bids in 10 seconds.
CREATE QUERY q5 AS
SELECT auction, num
FROM (
  SELECT auction, count(*) AS num, max(count(*)) OVER (PARTITION BY window_start) AS most
  FROM HOP(bid, date_time, '2 seconds', '10 seconds')
  GROUP BY window_start, auction)
WHERE num = most;
