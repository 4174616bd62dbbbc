/*
 * cache.h
 *	  A session's cache of proofs, for the files of this folder.
 */
#ifndef MVBT_VERSIONING_CACHE_H
#define MVBT_VERSIONING_CACHE_H

#include "versioning/coverage/facts.h"

/* What was last proved of one history */
typedef struct CachedProof
{
	Oid history;
	bool is_valid;
	uint64 changes; /* counts the times that it was made invalid */
	Coverage coverage;
	Fact state;		/* only where it is stored: its pointers dangle */
	List *nonempty; /* the relations that committed FACT_NONEMPTYs name */
} CachedProof;

extern CachedProof *cached_proof(Oid history);
extern void cache_watch(Oid relid, Oid history);
extern void cache_proof(CachedProof *entry, const Coverage *coverage,
						const Fact *state, List *nonempty_facts);
extern void coverage_changed(Oid history);
extern bool is_known_nonempty(Oid history, Oid relid);

#endif
