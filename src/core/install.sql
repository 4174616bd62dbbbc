\echo Use "CREATE EXTENSION mvbt" to load this file. \quit

GRANT USAGE ON SCHEMA mvbt TO PUBLIC;
