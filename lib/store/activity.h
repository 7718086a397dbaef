// How long clients have kept the members busy. Jobs give way by it.
#pragma once

#include "lib/runtime/loop.h"

namespace weft {

class Activity {
 public:
  class Scope {
   public:
    explicit Scope(Activity& owner) : owner_(owner) { owner_.begin(); }
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;
    ~Scope() { owner_.end(); }

   private:
    Activity& owner_;
  };

  void begin() {
    if (under_way_ == 0) changed_ = now();
    ++under_way_;
  }
  void end() {
    --under_way_;
    if (under_way_ > 0) return;
    const Instant time = now();
    total_ += time - std::exchange(changed_, time);
  }

  [[nodiscard]] bool busy() const { return under_way_ > 0; }
  [[nodiscard]] Duration total() const { return total_ + (busy() ? now() - changed_ : Duration()); }
  [[nodiscard]] Duration idle_for() const { return busy() ? Duration() : now() - changed_; }

 private:
  u64 under_way_ = 0;
  Instant changed_{};  // When it last became busy or idle.
  Duration total_{};
};

}  // namespace weft
