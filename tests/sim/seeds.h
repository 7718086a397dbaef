// Runs a random scenario on many seeds, and says how to replay each that fails.
#pragma once

#include <gtest/gtest.h>
#include <unistd.h>

#include <csignal>

#include "lib/base/log.h"
#include "tests/sim/scenario.h"

namespace weft::sim {

// Takes one `share` of the seeds. `wanted` must each have happened, unless the run was cut short.
inline void run_seeds(const std::function<Task<>(World&, Tally&)>& scenario, u64 share,
                      const std::vector<std::string>& wanted) {
  static std::string last_words;
  set_log_sink([](Level, std::string_view) {});
  (void)std::signal(SIGABRT,
                    [](int) { (void)!write(STDERR_FILENO, last_words.data(), last_words.size()); });
  const u64 seeds = seeds_wanted();
  const u64 first = first_seed();
  const u64 count = divide_up(seeds, share);
  Tally tally;
  int failures = 0;
  for (u64 seed = first; seed < first + count && failures < 10; ++seed) {
    last_words = fmt::format("replay with WEFT_SEED={} WEFT_SEEDS=1 WEFT_TRACE=1\n", seed);
    const std::string fault = simulate(seed, [&](World& world) { return scenario(world, tally); });
    if (fault.empty()) continue;
    ADD_FAILURE() << fault << "\n" << last_words;
    (void)std::fflush(stdout);
    ++failures;
  }
  fmt::print("{} seeds:", count);
  for (const auto& [what, times] : tally) {
    if (times > 0) fmt::print(" {} {};", what, times);
  }
  fmt::print("\n");
  if (seeds < kUsualSeeds) return;
  for (const std::string& what : wanted) EXPECT_GT(tally[what], 0U) << what;
}

}  // namespace weft::sim
