\echo
\echo '== A whole application, and a bad deploy taken back =='
\echo
CREATE SCHEMA shop;
CREATE TABLE shop.products (id int PRIMARY KEY, name text, price int, stock int);
CREATE TABLE shop.tags (product int REFERENCES shop.products, tag text);
INSERT INTO shop.products VALUES (1, 'kettle', 30, 8), (2, 'mug', 6, 40);
INSERT INTO shop.tags VALUES (1, 'kitchen'), (2, 'kitchen'), (2, 'gift');

\set ECHO queries
SELECT mvbt.enable_schema_versioning('shop');
\set ECHO none

\echo 'Release 42 zeroes the prices and loses tags, while customers go on buying.'
\echo
\set ECHO queries
SET mvbt.context = '{"release": 42}';
UPDATE shop.products SET price = 0;
DELETE FROM shop.tags WHERE tag = 'kitchen';
RESET mvbt.context;
UPDATE shop.products SET stock = stock - 1 WHERE id = 2;
\set ECHO none

\echo
\echo 'What it did, in all tables:'
\echo
\set ECHO queries
SELECT tbl, op, old_row, new_row FROM mvbt.changes()
WHERE context ->> 'release' = '42' ORDER BY stamp, key;
\set ECHO none

\echo 'Its commits are taken back, and the sale stays:'
\echo
\set ECHO queries
SELECT * FROM mvbt.revert_commits(
    ARRAY(SELECT stamp FROM mvbt.commits WHERE context ->> 'release' = '42'),
    merge => true);
SELECT * FROM shop.products ORDER BY id;
\set ECHO none
