-- The people who signed up and opened an auction in the same 10 seconds.
CREATE QUERY q8 AS
SELECT p.id, p.name, p.window_start AS stime
FROM (SELECT window_start, id, name FROM TUMBLE(person, date_time, '10 seconds') GROUP BY window_start, id, name) p
JOIN (SELECT window_start, seller FROM TUMBLE(auction, date_time, '10 seconds') GROUP BY window_start, seller) a
  ON a.seller = p.id AND a.window_start = p.window_start;
