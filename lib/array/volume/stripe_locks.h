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
    guard.key_ = stripe.value << 1 | shape;
    guard.permit_ = co_await semaphore(guard.key_).acquire(exclusive ? kAll : 1);
    co_return guard;
  }

 private:
  static constexpr u64 kAll = u64{1} << 32;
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
