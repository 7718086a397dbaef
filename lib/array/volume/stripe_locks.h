// A shared lock for each stripe, which exists only while it is wanted.
#pragma once

#include <unordered_map>
#include <vector>

#include "lib/runtime/sync.h"

namespace weft {

class StripeLocks {
 public:
  class Guard {
   public:
    Guard() = default;
    Guard(Guard&& other) noexcept { *this = std::move(other); }
    Guard& operator=(Guard&& other) noexcept {
      std::swap(owner_, other.owner_);
      std::swap(key_, other.key_);
      std::swap(permit_, other.permit_);
      return *this;
    }
    ~Guard() {
      permit_.release();
      if (owner_ != nullptr) owner_->forget(key_);
    }

   private:
    friend class StripeLocks;
    StripeLocks* owner_ = nullptr;
    u64 key_ = 0;
    Permit permit_;
  };

  Task<Guard> lock(u32 shape, Stripe stripe, bool exclusive) {
    Guard guard;
    guard.owner_ = this;
    guard.key_ = key_of(shape, stripe);
    guard.permit_ = co_await semaphore(guard.key_).acquire(exclusive ? kAll : 1);
    co_return guard;
  }
  // If not, lock() does not wait.
  [[nodiscard]] bool is_wanted(u32 shape, Stripe stripe) const {
    return locks_.contains(key_of(shape, stripe));
  }

  // Whether a reader would have to wait.
  [[nodiscard]] bool is_written(u32 shape, Stripe stripe) const {
    const auto found = locks_.find(key_of(shape, stripe));
    return found != locks_.end() && found->second.would_block();
  }

 private:
  static constexpr u64 kAll = u64{1} << 32;
  static u64 key_of(u32 shape, Stripe stripe) { return stripe.value << 1 | shape; }
  using Map = std::unordered_map<u64, Semaphore>;

  Semaphore& semaphore(u64 key) {
    if (unused_.empty()) return locks_.try_emplace(key, kAll).first->second;
    unused_.back().key() = key;
    Map::insert_return_type result = locks_.insert(std::move(unused_.back()));
    unused_.pop_back();
    return result.position->second;
  }
  void forget(u64 key) {
    const auto found = locks_.find(key);
    if (found->second.idle()) unused_.push_back(locks_.extract(found));
  }

  Map locks_;
  std::vector<Map::node_type> unused_;
};

}  // namespace weft
