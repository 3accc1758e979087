-- The auctions in category 10 whose seller lives in California, Idaho or Oregon.
CREATE QUERY q3 AS
SELECT name, city, state, id
FROM CHANGES((
  SELECT p.name, p.city, p.state, a.id
  FROM RUNNING(person) p JOIN RUNNING(auction) a ON a.seller = p.id
  WHERE p.state IN ('CA', 'ID', 'OR') AND a.category = 10));
