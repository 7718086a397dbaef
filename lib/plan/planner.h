// The plans of one code, each derived once and then remembered.
#pragma once

#include <list>
#include <memory>
#include <unordered_map>

#include "lib/code/code.h"
#include "lib/plan/derive.h"
#include "lib/plan/plan.h"

namespace weft {

using PlanPtr = std::shared_ptr<const Plan>;

// Remembers plans by their request, in a few MiB at most. Not thread-safe.
class Planner {
 public:
  static constexpr u64 kCacheBytes = 8 * kMiB;

  explicit Planner(CodePtr code);
  Planner(Planner&&) = default;
  Planner& operator=(Planner&&) = default;

  void tune(Strategy strategy, Objective objective);
  PlanPtr plan(const Request& request);

  [[nodiscard]] u64 cached_bytes() const { return bytes_; }

 private:
  struct Hash {
    size_t operator()(const Request& request) const;
  };
  struct Remembered {
    PlanPtr plan;
    u64 bytes = 0;
    std::list<const Request*>::iterator age;
  };

  PlanPtr derive(const Request& request);

  Equations equations_;
  Tuning tuning_;
  std::unordered_map<Request, Remembered, Hash> plans_;
  std::list<const Request*> ages_;  // Keys of plans_, the last used first.
  u64 bytes_ = 0;
};

}  // namespace weft
