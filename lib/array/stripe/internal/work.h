// One operation on some lanes of one locked stripe: REO's execution engine.
//
// An operation fills in `requests`, and gets a Solution from solve(). Only a Solution can be
// stored.
//
//     requests -> solve(): plan, fetch, verify, plan again, compute -> Solution -> commit() or
//     put()
#pragma once

#include "lib/array/stripe/internal/fetcher.h"

namespace weft {

struct StripeWork {
  StripeWork(Volume& volume, const StripeLock& lock, const Bits& lanes,
             StoredData stored = StoredData::kInUse)
      : volume(volume),
        lock(lock),
        blocks(volume.members(), lock, lanes, stored),
        requests(blocks, lock, volume.plans(*lock.shape)),
        fetcher(volume, lock, blocks, requests) {}
  StripeWork(const StripeWork&) = delete;
  StripeWork& operator=(const StripeWork&) = delete;

  Volume& volume;
  const StripeLock& lock;
  StripeBlocks blocks;
  LaneRequests requests;
  Fetcher fetcher;
};

inline Bits every_lane(const StripeLock& lock) {
  return lanes_of(*lock.shape, lock.shape->blocks_of(lock.stripe));
}

}  // namespace weft
