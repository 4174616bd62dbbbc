/*
 * periods.h
 *	  Valid time: tables whose rows each hold for a period.
 *
 * docs/internals/periods.md says why this is right beside other writers.
 *
 *	declaration.c  reading what has been declared of a table
 *	declare.c	   the add_ and drop_ functions
 *	events.c	   following partitions that come and go
 *	cuts.c		   the bounds of ranges, as points in one order
 *
 * Checking references and capacities:
 *
 *	check.c		   the triggers, and waiting for other writers
 *	probe.c		   finding a key's rows, committed or not
 *	verdicts.c	   whether such rows keep a constraint
 *
 * Changing a part of time:
 *
 *	portion.c	   mvbt.update_portion() and mvbt.delete_portion()
 *	merge.c		   mvbt.merge_periods()
 *	rows.c		   reading and locking the rows that those may change
 *	sweep.c		   laying new values over one key's rows
 *	write.c		   making the writes that this comes to
 */
#ifndef MVBT_PERIODS_H
#define MVBT_PERIODS_H

/* events.c */

extern void note_dropped_partition(Oid relid);
extern void periods_end_transaction(void);

#endif
