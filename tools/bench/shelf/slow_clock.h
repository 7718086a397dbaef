// Modelled time, which passes more slowly than real time so that the processor does not count.
#pragma once

#include <mutex>

#include "lib/base/units.h"

namespace weft {

class SlowClock {
 public:
  using Real = std::chrono::steady_clock;

  // A modelled second takes `slowdown` real ones from now on. With 0 it races.
  void set(double slowdown) {
    const std::lock_guard lock(mutex_);
    const Real::time_point real = Real::now();
    modelled_ = at(real);
    since_ = real;
    racing_ = slowdown == 0;
    slowdown_ = racing_ ? kRacing : slowdown;
  }

  [[nodiscard]] bool racing() const {
    const std::lock_guard lock(mutex_);
    return racing_;
  }

  [[nodiscard]] Duration now() const {
    const std::lock_guard lock(mutex_);
    return at(Real::now());
  }

  [[nodiscard]] Real::time_point when(Duration modelled) const {
    const std::lock_guard lock(mutex_);
    return since_ + std::chrono::ceil<Duration>((modelled - modelled_) * slowdown_);
  }

 private:
  static constexpr double kRacing = 0.01;

  [[nodiscard]] Duration at(Real::time_point real) const {
    return modelled_ + std::chrono::duration_cast<Duration>((real - since_) / slowdown_);
  }

  mutable std::mutex mutex_;
  Real::time_point since_ = Real::now();
  Duration modelled_{};
  double slowdown_ = kRacing;
  bool racing_ = true;
};

}  // namespace weft
