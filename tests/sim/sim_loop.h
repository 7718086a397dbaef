// A loop on simulated time, where one seed fixes everything.
#pragma once

#include "lib/base/check.h"
#include "lib/base/random.h"
#include "lib/runtime/loop.h"

namespace weft::sim {

class SimLoop final : public Loop {
 public:
  explicit SimLoop(u64 seed) : random_(seed) {}

  [[nodiscard]] Instant now() const override { return now_; }
  [[nodiscard]] u64 wall_clock() const override { return now_.count() / 1'000'000'000; }
  u64 random() override { return random_.next(); }

  // Other coroutines run before and after, as they would beside a helper thread.
  Task<> offload(u64 /*bytes*/, std::function<void()> work) override {
    if (random_.one_in(4)) co_await sleep_for(Duration(random_.below(200'000)));
    work();
    if (random_.one_in(4)) co_await yield();
  }

  // A turn with work ready takes next to no time, so a task that only yields holds all timers up.
  Duration turn_time{1};
  std::function<void()> on_busy_turn;

 private:
  void poll(Instant deadline) override {
    WEFT_CHECK(deadline != Instant::max() && "deadlock");
    WEFT_CHECK(now_ < std::chrono::hours(100) && "no progress");
    if (deadline == Instant::min() && on_busy_turn) on_busy_turn();
    now_ = std::max(now_ + turn_time, deadline);
  }

  Random random_;
  Instant now_{std::chrono::hours(1)};
};

}  // namespace weft::sim
