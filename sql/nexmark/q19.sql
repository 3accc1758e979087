-- The ten highest bids on each auction, with their places. Of equal bids, the earlier comes first.
CREATE QUERY q19 AS
SELECT * FROM CHANGES((
  SELECT *
  FROM (
    SELECT *, row_number() OVER (PARTITION BY auction ORDER BY price DESC, date_time) AS rank_number FROM RUNNING(bid))
  WHERE rank_number <= 10));
