/*
 * readonly.c
 *	  Time travel: refusing to write, except to temporary tables.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/namespace.h"
#include "commands/copy.h"
#include "tcop/utility.h"
#include "utils/lsyscache.h"

#include "versioning/travel/travel.h"

/*
 * Fails if a plan was made for another time than the session's, or would change
 * or lock rows while the session sees the past.  Called from ExecutorStart_hook
 * for every query.
 */
void
travel_check_plan(const PlannedStmt *plan)
{
	ListCell *cell;

	refuse_stale_plan(plan);
	if (sees_past(NULL))
		foreach(cell, plan->rtable)
		{
			RangeTblEntry *entry = lfirst(cell);

			if (entry->rtekind == RTE_RELATION &&
				entry->rellockmode > AccessShareLock &&
				get_rel_persistence(entry->relid) != RELPERSISTENCE_TEMP)
				refuse_while_travelling(
					psprintf("change or lock rows of \"%s\"",
							 get_rel_name(entry->relid)));
		}
}

/* A relation that does not exist is left for the command to report. */
static bool
is_temporary(const RangeVar *name)
{
	Oid relid =
		name == NULL ? InvalidOid : RangeVarGetRelid(name, NoLock, true);

	return name != NULL && (!OidIsValid(relid) ||
							get_rel_persistence(relid) == RELPERSISTENCE_TEMP);
}

static bool
will_be_temporary(const RangeVar *name)
{
	return name->relpersistence == RELPERSISTENCE_TEMP ||
		   (name->schemaname != NULL &&
			strcmp(name->schemaname, "pg_temp") == 0);
}

/* The list holds names in any of the forms that commands use. */
static bool
are_temporary(List *names)
{
	ListCell *cell;

	foreach(cell, names)
	{
		Node *name = lfirst(cell);

		if (!is_temporary(IsA(name, List)
							  ? makeRangeVarFromNameList((List *) name)
						  : IsA(name, VacuumRelation)
							  ? ((VacuumRelation *) name)->relation
							  : (RangeVar *) name))
			return false;
	}
	return names != NIL;
}

static bool
touches_only_temporary(Node *statement)
{
	switch (nodeTag(statement))
	{
		case T_CreateStmt:
			return will_be_temporary(((CreateStmt *) statement)->relation);
		case T_CreateTableAsStmt:
			return will_be_temporary(
				((CreateTableAsStmt *) statement)->into->rel);
		case T_ViewStmt:
			return will_be_temporary(((ViewStmt *) statement)->view);
		case T_IndexStmt:
			return is_temporary(((IndexStmt *) statement)->relation);
		case T_AlterTableStmt:
			return is_temporary(((AlterTableStmt *) statement)->relation);
		case T_RenameStmt:
			return is_temporary(((RenameStmt *) statement)->relation);
		case T_TruncateStmt:
			return are_temporary(((TruncateStmt *) statement)->relations);
		case T_VacuumStmt:
			return are_temporary(((VacuumStmt *) statement)->rels);
		case T_DropStmt:
			return (((DropStmt *) statement)->removeType == OBJECT_TABLE ||
					((DropStmt *) statement)->removeType == OBJECT_VIEW ||
					((DropStmt *) statement)->removeType == OBJECT_INDEX) &&
				   are_temporary(((DropStmt *) statement)->objects);
		default:
			return false;
	}
}

/* The queries that these commands run are checked as they start. */
static bool
is_allowed(Node *statement)
{
	Query *explained;

	switch (nodeTag(statement))
	{
		case T_CallStmt:
		case T_ClosePortalStmt:
		case T_ConstraintsSetStmt:
		case T_DeallocateStmt:
		case T_DeclareCursorStmt:
		case T_DiscardStmt:
		case T_DoStmt:
		case T_ExecuteStmt:
		case T_FetchStmt:
		case T_ListenStmt:
		case T_LoadStmt:
		case T_LockStmt:
		case T_NotifyStmt:
		case T_PrepareStmt:
		case T_TransactionStmt:
		case T_UnlistenStmt:
		case T_VariableSetStmt:
		case T_VariableShowStmt:
			return true;
		case T_CopyStmt:
			return !((CopyStmt *) statement)->is_from ||
				   is_temporary(((CopyStmt *) statement)->relation);
		case T_ExplainStmt:
			explained = castNode(Query, ((ExplainStmt *) statement)->query);
			return explained->utilityStmt == NULL ||
				   is_allowed(explained->utilityStmt);
		default:
			return touches_only_temporary(statement);
	}
}

/*
 * Turns COPY of a versioned table into COPY of a query, which alone is planned.
 */
static void
copy_by_query(CopyStmt *copy)
{
	Oid relid = RangeVarGetRelid(copy->relation, AccessShareLock, false);
	SelectStmt *select = makeNode(SelectStmt);
	Relation table;
	List *numbers;
	ListCell *cell;

	if (versioned_root(relid) == NULL)
		return;
	table = table_open(relid, NoLock);
	numbers = CopyGetAttnums(RelationGetDescr(table), table, copy->attlist);
	table_close(table, NoLock);
	foreach(cell, numbers)
	{
		ResTarget *target = makeNode(ResTarget);
		ColumnRef *column = makeNode(ColumnRef);

		column->fields = list_make1(makeString(
			get_attname(relid, (AttrNumber) lfirst_int(cell), false)));
		column->location = target->location = -1;
		target->val = (Node *) column;
		select->targetList = lappend(select->targetList, target);
	}
	copy->relation->inh = true;
	select->fromClause = list_make1(copy->relation);
	copy->query = (Node *) select;
	copy->relation = NULL;
	copy->attlist = NIL;
}

/*
 * While the session sees the past, fails for a utility command that would
 * write.  Returns the plan to run: the same, or a changed copy for COPY TO.
 * Called from ProcessUtility_hook for every command.
 */
PlannedStmt *
travel_check_utility(PlannedStmt *plan, ProcessUtilityContext context)
{
	Node *statement = plan->utilityStmt;

	if (sees_past(NULL) && context != PROCESS_UTILITY_SUBCOMMAND)
	{
		if (!is_allowed(statement))
			refuse_while_travelling(
				psprintf("run %s", CreateCommandName(statement)));
		if (IsA(statement, CopyStmt) && !((CopyStmt *) statement)->is_from &&
			((CopyStmt *) statement)->relation != NULL)
		{
			plan = copyObject(plan);
			copy_by_query((CopyStmt *) plan->utilityStmt);
		}
	}
	return plan;
}
