/*
 * upkeep.h
 *	  The calls with which an owner looks after a history.  No other folder
 *	  calls this one.
 *
 *	backfill.c	 copying a table's rows in short steps
 *	import.c	 bringing in versions from another tool
 *	retention.c	 pruning, erasure, starting afresh
 *	redact.c	 overwriting values in the past, and in commits' contexts
 *	repair.c	 comparing a table with its history
 *	stampnow.c	 stamping within a transaction, for tests
 */
#ifndef MVBT_VERSIONING_UPKEEP_H
#define MVBT_VERSIONING_UPKEEP_H

#include "versioning/catalog/catalog.h"

/* redact.c */

extern void hold_rows(const Versioned *versioned, Datum key);

#endif
