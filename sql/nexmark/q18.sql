-- Each bidder's latest bid on each auction.
CREATE QUERY q18 AS
SELECT * FROM CHANGES((
  SELECT * EXCEPT (place)
  FROM (SELECT *, row_number() OVER (PARTITION BY auction, bidder ORDER BY date_time DESC) AS place FROM RUNNING(bid))
  WHERE place = 1));
