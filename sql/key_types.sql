--
-- Key types
--
-- Every built-in btree class has a sound twin.
SELECT opcname FROM pg_opclass c JOIN pg_am a ON a.oid = opcmethod
WHERE amname = 'btree' AND c.oid < 16384
EXCEPT
SELECT opcname FROM pg_opclass c JOIN pg_am a ON a.oid = opcmethod
WHERE CASE WHEN amname = 'mvbt' THEN amvalidate(c.oid) END;

-- A type from another extension takes one call, which may be repeated.
CREATE EXTENSION citext;
CREATE TABLE people (name citext, period int4range);
INSERT INTO people VALUES ('Ada', '[1,5)'), ('ADA', '[5,9)'), ('Bob', '[1,9)');
SELECT mvbt.add_key_type('citext');
SELECT mvbt.add_key_type('citext');
CREATE INDEX people_history ON people USING mvbt (name, period);
SET enable_seqscan = off;
SET enable_bitmapscan = off;
EXPLAIN (COSTS OFF) SELECT * FROM people WHERE name = 'ada' AND period @> 6;
SELECT * FROM people WHERE name = 'ada' AND period @> 6;
SELECT bool_and(amvalidate(oid)) FROM pg_opclass WHERE opcintype = 'citext'::regtype;
SELECT mvbt.add_key_type('point');

-- amvalidate finds what a class lacks.
CREATE OPERATOR CLASS lame_ops FOR TYPE int USING mvbt AS
	OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 (int, int) btint4cmp(int, int);
SELECT amvalidate(oid) FROM pg_opclass WHERE opcname = 'lame_ops';
DROP OPERATOR FAMILY lame_ops USING mvbt;

DROP TABLE people;
SET client_min_messages = warning;
DROP EXTENSION citext CASCADE;
