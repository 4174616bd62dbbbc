/*
 * relations.h
 *	  The tables and partitions that undo has open for writing.
 */
#ifndef MVBT_VERSIONING_UNDO_RELATIONS_H
#define MVBT_VERSIONING_UNDO_RELATIONS_H

#include "access/sysattr.h"
#include "access/tableam.h"
#include "commands/trigger.h"
#include "executor/execPartition.h"
#include "executor/executor.h"

#include "core/compat.h"
#include "versioning/undo/undo.h"

/* A table or a partition that is open for writing. */
typedef struct OpenRelation
{
	Relation relation;
	EState *state;
	ResultRelInfo *result;
	RightsNeeded *rights;  /* holds the columns for UPDATE OF triggers */
	AttrNumber *positions; /* of the layout's columns */
	bool *is_fixed;		   /* by attribute: triggers can't change it */
	ExprState **defaults;  /* by attribute; NULL until the first insert */
	bool has_foreign_keys;
	TupleTableSlot *old;
	TupleTableSlot *new;
	TupleTableSlot *trigger_row; /* to BEFORE triggers */
} OpenRelation;

/* A target that the statement writes to. */
typedef struct OpenTarget
{
	const Target *target;
	Writing *writing;
	MemoryContext memory;
	OpenRelation *root;
	List *relations; /* the root among them */
	ModifyTableState *router;
	PartitionTupleRouting *routing;
	bool has_begun[WRITE_COUNT];
	TransitionCaptureState *transitions[WRITE_COUNT];
	int64 written;
} OpenTarget;

/* An attribute's number as a member of a set such as updatedCols */
static inline int
column_bit(int attribute_number)
{
	return attribute_number - FirstLowInvalidHeapAttributeNumber;
}

/* relations.c */

extern OpenRelation *relation_by_oid(OpenTarget *table, Oid relid);
extern OpenTarget *open_target(Writing *writing, const Target *target);
extern OpenRelation *relation_for_row(OpenTarget *table, const RowValues *row);
extern void close_target(OpenTarget *table);

/* newrow.c */

extern void copy_values(TupleTableSlot *to, TupleTableSlot *from);
extern void make_inserted_row(OpenTarget *table, OpenRelation *rel,
							  const RowValues *row);
extern Bitmapset *make_updated_row(const Target *target, OpenRelation *rel,
								   const RowValues *row, bool was_changed);
extern void accept_trigger_changes(OpenRelation *rel);
extern void complete_row(OpenRelation *rel);

#endif
