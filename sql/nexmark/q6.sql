-- For each sale, the average of its price and those of the seller's ten sales before it.
CREATE QUERY q6 AS
SELECT * FROM CHANGES((
  SELECT seller, CAST(avg(price) OVER latest AS BIGINT) AS avg_price
  FROM winning_bid
  WINDOW latest AS (PARTITION BY seller ORDER BY bid_date_time, id ROWS 10 PRECEDING)));
