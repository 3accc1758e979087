-- Network word count: the words typed in each second, with how often each came.
-- Run `nc -lk 9999` in one terminal and `tidemill serve --file sql/word_count.sql` in another, then type into nc.
CREATE STREAM lines (line VARCHAR) WITH (connector = 'socket', address = 'localhost:9999', format = 'text');

CREATE QUERY word_counts AS
SELECT word, count(*) AS count
FROM (SELECT unnest(string_to_array(line, ' ')) AS word FROM lines)
WHERE word <> ''
GROUP BY word ORDER BY count DESC, word;

CREATE SINK on_screen FROM word_counts WITH (connector = 'console');
