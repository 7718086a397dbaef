// How long a disk is waited for, and blocking calls that are given no longer.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>

#include "lib/admin/instance.h"
#include "lib/io/disk_options.h"
#include "lib/runtime/ring.h"

namespace weft {

// As its settings file has it. The default if that cannot be read.
Duration member_timeout_of(const Instance& instance);
// For a disk that may be any array's.
Duration least_member_timeout();

// To look at a disk without claiming it or opening it for writing.
DiskOptions peek_options(Duration timeout, std::stop_token give_up = {});
// To claim a disk for writing, which another machine may hold too.
DiskOptions claim_options(Duration timeout);

// kGone, with the remedy.
Error no_answer(const std::string& path, Duration timeout);

// The result of `work`, or nothing if that takes too long. It is then left to itself, so it must
// own all that it uses.
template <typename T>
Task<std::optional<T>> run_within(Duration timeout, std::function<T()> work,
                                  std::stop_token give_up = std::stop_token()) {
  const auto result = std::make_shared<std::optional<T>>();
  const Instant deadline = now() + timeout;
  const std::function<bool()> too_late = [&] {
    return now() >= deadline || give_up.stop_requested();
  };
  const std::function<void()> run = [result, work] { result->emplace(work()); };
  const bool ended = co_await Ring::current().run_blocking_until(too_late, run);
  if (!ended) co_return std::nullopt;
  co_return std::move(*result);
}

}  // namespace weft
