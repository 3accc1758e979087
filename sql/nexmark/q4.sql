-- For each category, the average of its auctions' winning prices.
CREATE QUERY q4 AS
SELECT * FROM CHANGES((
  SELECT category AS id, CAST(avg(price) AS BIGINT) AS final
  FROM (SELECT category, max(price) AS price FROM valid_bid GROUP BY id, category)
  GROUP BY category));
