/*
 * catalog.h
 *	  The SQL functions and operators that we put into plans.
 *
 * They are "private": the extension's script creates them, but no query has a
 * reason to name them.  The operators only carry a value to the index scan, as
 * a scan key.  If the executor evaluates one, it returns true.
 */
#ifndef MVBT_PLANNER_CATALOG_H
#define MVBT_PLANNER_CATALOG_H

#include "nodes/pathnodes.h"

typedef enum PrivateObject
{
	BOUND_TEST_FUNCTION,
	RANGE_TEST_FUNCTION,
	OVERLAPS_TEST_FUNCTION,
	INPUT_TEST_FUNCTION,
	PERIOD_TEST_OPERATOR,
	SCAN_ORDER_OPERATOR
} PrivateObject;

extern bool anyone_may_call(Oid function);
extern Oid private_object(const IndexOptInfo *index, PrivateObject object);
extern Oid private_operator(const IndexOptInfo *index, int column,
							PrivateObject object);
extern Expr *make_private_condition(const IndexOptInfo *index, int column,
									PrivateObject object, Expr *argument);

#endif /* MVBT_PLANNER_CATALOG_H */
