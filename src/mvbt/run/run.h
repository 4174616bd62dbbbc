/*
 * run.h
 *	  Building a run from rows in key order.
 */
#ifndef MVBT_MVBT_RUN_H
#define MVBT_MVBT_RUN_H

#include "mvbt/run/node.h"

/* Which rows to look up in the table, and leave out if nobody can see them */
typedef enum Pruning
{
	PRUNE_NONE,
	PRUNE_OPEN, /* those with no end yet, which an update is likely to replace
				 */
	PRUNE_ALL
} Pruning;

/* Regular rows, few enough to be in memory, in key order */
typedef struct Strip
{
	Row *rows;
	int nrows;
} Strip;

/* Bytes that sweep_strip and prune_strip need for each row of a strip */
#define SWEEP_BYTES_PER_ROW 52

typedef struct RunBuilder RunBuilder;
typedef struct Packer Packer;

/* Note that a row is held until this instant. */
static inline void
run_extend(Run *run, int64 last)
{
	if (last != run->last)
		run->last_closed = Max(run->last_closed, Min(last, run->last));
	run->last = Max(run->last, last);
}

/* run.c */
extern RunBuilder *run_begin(const Mvbt *mvbt, uint32 owner, Pruning pruning,
							 int kilobytes);
extern void run_add(const Row *row, void *argument);
extern void run_end_strip(RunBuilder *builder);
extern Run run_finish(RunBuilder *builder);

/* For a run that several processes write, a range of keys each */
extern void run_divert_roots(RunBuilder *builder, BlinkVisitor visit,
							 void *argument);
extern void run_adopt_root(RunBuilder *builder, const Row *entry);
extern void run_adopt_part(RunBuilder *builder, const Run *part);

/* packer.c */
extern Packer *packer_begin(const Mvbt *mvbt, Run *run, uint8 kind);
extern void packer_add(Packer *packer, const Row *row);
extern void packer_divert(Packer *packer, BlinkVisitor visit, void *argument);
extern TreeTop packer_finish(Packer *packer);

/* A row that may be dead, and its position among others */
typedef struct Suspect
{
	ItemPointerData tid;
	int32 rank;
} Suspect;

/* prune.c */
extern int keep_dead(Relation heap, Suspect *suspects, int count);
extern void prune_strip(const Mvbt *mvbt, Strip *strip, Pruning pruning);
extern int prune_head_leaf(const void *argument, Row *rows, int nrows);

/* sweep.c */
extern void sweep_strip(const Mvbt *mvbt, Run *run, const Strip *strip,
						Packer *roots);

#endif /* MVBT_MVBT_RUN_H */
