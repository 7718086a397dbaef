// A set of positions or data elements. Small sets do not allocate.
#pragma once

#include <algorithm>
#include <bit>
#include <boost/container/small_vector.hpp>
#include <initializer_list>
#include <vector>

#include "lib/base/units.h"

namespace weft {

// Where a move is inlined, GCC 12 loses track of whether the words are inside the object.
#pragma GCC diagnostic push
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wstringop-overread"
#endif

class Bits {
 public:
  class Iterator {
   public:
    Iterator(const Bits& bits, u32 index) : bits_(&bits), index_(index) {}
    u32 operator*() const { return index_; }
    Iterator& operator++() {
      index_ = bits_->next(index_ + 1);
      return *this;
    }
    bool operator==(const Iterator& other) const { return index_ == other.index_; }

   private:
    const Bits* bits_;
    u32 index_;
  };

  Bits() = default;
  Bits(std::initializer_list<u32> indexes) {
    for (const u32 index : indexes) set(index);
  }

  [[nodiscard]] bool test(u32 index) const {
    return index / 64 < words_.size() && (words_[index / 64] >> (index % 64) & 1) != 0;
  }
  void set(u32 index) {
    while (index / 64 >= words_.size()) words_.push_back(0);
    words_[index / 64] |= u64{1} << (index % 64);
  }
  void reset(u32 index) {
    if (!test(index)) return;
    words_[index / 64] &= ~(u64{1} << (index % 64));
    shrink();
  }
  void clear() { words_.clear(); }

  [[nodiscard]] bool any() const { return !words_.empty(); }
  [[nodiscard]] u32 count() const {
    u32 total = 0;
    for (const u64 word : words_) total += std::popcount(word);
    return total;
  }
  // One more than the highest index, or 0.
  [[nodiscard]] u32 limit() const {
    return any() ? words_.size() * 64 - std::countl_zero(words_.back()) : 0;
  }
  [[nodiscard]] u64 hash() const {
    u64 mixed = 0;
    for (const u64 word : words_) mixed = std::rotl((mixed ^ word) * 0x9e3779b97f4a7c15, 29);
    return mixed;
  }

  Bits& operator|=(const Bits& other) {
    if (words_.size() < other.words_.size()) words_.resize(other.words_.size());
    for (size_t i = 0; i < other.words_.size(); ++i) words_[i] |= other.words_[i];
    return *this;
  }
  Bits& operator-=(const Bits& other) {
    const size_t common = std::min(words_.size(), other.words_.size());
    for (size_t i = 0; i < common; ++i) words_[i] &= ~other.words_[i];
    shrink();
    return *this;
  }
  friend Bits operator|(Bits a, const Bits& b) { return a |= b; }
  friend Bits operator-(Bits a, const Bits& b) { return a -= b; }
  friend Bits operator&(const Bits& a, const Bits& b) { return a - (a - b); }
  bool operator==(const Bits& other) const {
    // A loop, because a call of memcmp costs more than comparing a word or two.
    if (words_.size() != other.words_.size()) return false;
    for (size_t i = 0; i < words_.size(); ++i) {
      if (words_[i] != other.words_[i]) return false;
    }
    return true;
  }

  // Ascending.
  [[nodiscard]] std::vector<u32> list() const {
    std::vector<u32> indexes;
    indexes.reserve(count());
    for (const u32 index : *this) indexes.push_back(index);
    return indexes;
  }
  [[nodiscard]] Iterator begin() const { return {*this, next(0)}; }
  [[nodiscard]] Iterator end() const { return {*this, kEnd}; }

 private:
  static constexpr u32 kEnd = ~u32{0};

  [[nodiscard]] u32 next(u32 from) const {
    for (u32 word = from / 64; word < words_.size(); ++word) {
      const u64 rest = word == from / 64 ? words_[word] & (~u64{0} << (from % 64)) : words_[word];
      if (rest != 0) return word * 64 + std::countr_zero(rest);
    }
    return kEnd;
  }
  void shrink() {
    while (!words_.empty() && words_.back() == 0) words_.pop_back();
  }

  boost::container::small_vector<u64, 2> words_;  // The last is never zero.
};

#pragma GCC diagnostic pop

}  // namespace weft
