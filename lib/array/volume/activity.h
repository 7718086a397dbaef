// How long clients have kept the members busy. Jobs give way by it.
#pragma once

#include "lib/runtime/loop.h"

namespace weft {

class Activity {
 public:
  class Scope {
   public:
    explicit Scope(Activity& owner) : owner_(owner) {
      if (owner_.under_way_ == 0) owner_.began_ = now();
      ++owner_.under_way_;
    }
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;
    ~Scope() {
      --owner_.under_way_;
      if (owner_.under_way_ == 0) owner_.total_ += now() - owner_.began_;
    }

   private:
    Activity& owner_;
  };

  [[nodiscard]] Duration total() const {
    return total_ + (under_way_ > 0 ? now() - began_ : Duration());
  }

 private:
  u64 under_way_ = 0;
  Instant began_{};
  Duration total_{};
};

}  // namespace weft
