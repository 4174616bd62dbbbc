/*
 * loader.h
 *	  Bottom-up loading of a run's root directory and side list.
 */
#ifndef MVBT_MVBT_RUN_LOADER_H
#define MVBT_MVBT_RUN_LOADER_H

#include "mvbt/run/node.h"

typedef struct RunLoader RunLoader;

extern RunLoader *run_loader_begin(const Mvbt *mvbt, Run *run, uint8 kind);
extern void run_loader_add(RunLoader *loader, const Row *row);
extern void run_loader_divert(RunLoader *loader, RowVisitor visit,
							  void *argument);
extern TreeTop run_loader_finish(RunLoader *loader);

#endif /* MVBT_MVBT_RUN_LOADER_H */
