-- For each auction and day, the number of bids by grade of price, and a summary of the prices.
CREATE QUERY q17 AS
SELECT * FROM CHANGES((
  SELECT auction, CAST(day AS VARCHAR) AS day,
    count(*) AS total_bids,
    count(*) FILTER (WHERE grade = 1) AS rank1_bids,
    count(*) FILTER (WHERE grade = 2) AS rank2_bids,
    count(*) FILTER (WHERE grade = 3) AS rank3_bids,
    min(price) AS min_price, max(price) AS max_price, CAST(avg(price) AS BIGINT) AS avg_price, sum(price) AS sum_price
  FROM RUNNING(graded_bid) b
  GROUP BY auction, b.day));
