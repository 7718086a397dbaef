#include "lib/array/cache/cache.h"

#include <bit>

namespace weft {
namespace {

using Stage = FrameState;

// The bits of a group of 64 that lie in `blocks`.
u64 mask_of(u64 group, Blocks blocks) {
  const Blocks part = blocks.within({ArrayBlock(group * 64), ArrayBlock(group * 64 + 64)});
  return part.empty() ? 0 : ~u64{0} >> (64 - part.count()) << part.first.value % 64;
}

}  // namespace

Cache::Cache(DirtyLog& log, ArrayBlock end, bool& damaged)
    : log_(log), frames_(log.frames()), buckets_(std::bit_ceil(log.frames())) {
  for (u32 i = 0; i < frames_.size(); ++i) {
    frames_[i].contents = log.contents(i);
    free_.push_back(frames_[i]);
  }
  for (const DirtyLog::Sealed& sealed : log.sealed_frames(damaged)) {
    if (sealed.block >= end) {
      log.unseal(sealed.frame);
      continue;
    }
    Frame& frame = frames_[sealed.frame];
    free_.erase(free_.iterator_to(frame));
    enlist_dirty(frame, sealed.block, sealed.checksum);
  }
}

// Neighbouring blocks have neighbouring buckets.
size_t Cache::bucket_of(ArrayBlock block) const {
  return (block.value + (block.value / 64 * 0x9e3779b97f4a7c15 >> 32)) & (buckets_.size() - 1);
}

u32 Cache::number_of(const Frame& frame) const { return static_cast<u32>(&frame - frames_.data()); }

Frame* Cache::find(ArrayBlock block) const {
  Frame* frame = buckets_[bucket_of(block)];
  while (frame != nullptr && frame->block != block) frame = frame->next_in_bucket;
  return frame;
}

void Cache::index(Frame& frame, ArrayBlock block) {
  frame.block = block;
  frame.indexed = true;
  frame.next_in_bucket = std::exchange(buckets_[bucket_of(block)], &frame);
}

void Cache::unindex(Frame& frame) {
  Frame** link = &buckets_[bucket_of(frame.block)];
  while (*link != &frame) link = &(*link)->next_in_bucket;
  *link = frame.next_in_bucket;
  frame.indexed = false;
}

void Cache::touch(Frame& frame) {
  pin(frame);
  unpin(frame);
}

void Cache::demote(Frame& frame) {
  if (frame.pins == 0 && frame.state == Stage::kClean)
    clean_.splice(clean_.begin(), clean_, clean_.iterator_to(frame));
}

void Cache::pin(Frame& frame) {
  if (frame.pins++ == 0 && frame.state == Stage::kClean) clean_.erase(clean_.iterator_to(frame));
}

void Cache::unpin(Frame& frame) {
  if (--frame.pins > 0) return;
  progress.notify_all();
  if (frame.state == Stage::kClean) clean_.push_back(frame);
  if (frame.state == Stage::kTaken) {
    frame.state = Stage::kFree;
    free_.push_front(frame);  // The processor's cache may still hold it.
  }
}

Frame& Cache::take() {
  WEFT_CHECK(available() > 0);
  if (free_.empty()) drop(clean_.front());
  Frame& frame = free_.front();
  free_.pop_front();
  frame.state = Stage::kTaken;
  frame.pins = 1;
  return frame;
}

void Cache::drop(Frame& frame) {
  WEFT_CHECK(!frame.dirty());
  pin(frame);
  if (frame.indexed) unindex(frame);
  frame.state = Stage::kTaken;
  unpin(frame);
}

void Cache::drop_clean() {
  while (!clean_.empty()) drop(clean_.front());
}

void Cache::add_clean(Frame& frame, ArrayBlock block) {
  index(frame, block);
  frame.state = Stage::kClean;
}

void Cache::add_dirty(Frame& frame, ArrayBlock block, Checksum checksum) {
  log_.seal(number_of(frame), block, checksum);
  enlist_dirty(frame, block, checksum);
}

void Cache::enlist_dirty(Frame& frame, ArrayBlock block, Checksum checksum) {
  Frame* old = find(block);
  frame.checksum = checksum;
  frame.logged = false;
  if (old != nullptr && old->dirty()) log_.unseal(number_of(*old));
  if (old != nullptr && (old->state == Stage::kWaiting || old->state == Stage::kPicked)) {
    frame.round = old->round;
    frame.state = std::exchange(old->state, Stage::kTaken);
    if (frame.state == Stage::kWaiting)
      waiting_.insert(waiting_.erase(waiting_.iterator_to(*old)), frame);
  } else {
    frame.state = Stage::kWaiting;
    waiting_.push_back(frame);
    join_round(frame, first_round_ + rounds_.size() - 1);
    mark(block, true);
  }
  if (old != nullptr && old->state == Stage::kStoring) {
    unindex(*old);
  } else if (old != nullptr) {
    drop(*old);
  }
  index(frame, block);
}

bool Cache::pick(Blocks blocks) {
  const size_t before = waiting_.size();
  for (; (blocks.first = next_dirty(blocks)) < blocks.end; ++blocks.first) {
    Frame& frame = *find(blocks.first);
    if (frame.state != Stage::kWaiting) continue;
    waiting_.erase(waiting_.iterator_to(frame));
    frame.state = Stage::kPicked;
  }
  return waiting_.size() != before;
}

void Cache::unpick(Blocks blocks) {
  for (; (blocks.first = next_dirty(blocks)) < blocks.end; ++blocks.first) {
    Frame& frame = *find(blocks.first);
    if (frame.state != Stage::kPicked) continue;
    waiting_.push_front(frame);
    frame.state = Stage::kWaiting;
  }
}

void Cache::begin_store(Frame& frame) {
  WEFT_CHECK(frame.state == Stage::kWaiting || frame.state == Stage::kPicked);
  if (frame.state == Stage::kWaiting) waiting_.erase(waiting_.iterator_to(frame));
  frame.state = Stage::kStoring;
  pin(frame);
}

void Cache::fail_store(Frame& frame) {
  frame.state = Stage::kPicked;
  if (frame.indexed) return;
  Frame& newer = *find(frame.block);
  if (newer.state == Stage::kWaiting) waiting_.erase(waiting_.iterator_to(newer));
  newer.state = Stage::kPicked;
  leave_round(newer);
  newer.round = frame.round;
  frame.state = Stage::kTaken;
}

void Cache::end_store(Frame& frame, bool keep) {
  leave_round(frame);
  frame.state = frame.indexed ? Stage::kClean : Stage::kTaken;
  if (!frame.indexed) return;
  log_.unseal(number_of(frame));
  mark(frame.block, false);
  if (!keep) drop(frame);
}

void Cache::mark(ArrayBlock block, bool dirty) {
  const u64 group = block.value / 64;
  const u64 bit = u64{1} << block.value % 64;
  if (last_group_ == dirty_blocks_.end() || last_group_->first != group) {
    last_group_ = dirty_blocks_.try_emplace(group).first;
  }
  u64& bits = last_group_->second;
  bits = dirty ? bits | bit : bits & ~bit;
  if (bits == 0) dirty_blocks_.erase(std::exchange(last_group_, dirty_blocks_.end()));
}

ArrayBlock Cache::next_dirty(Blocks blocks) const {
  if (blocks.empty()) return blocks.end;
  if (const Frame* frame = find(blocks.first); frame != nullptr && frame->dirty())
    return blocks.first;
  for (auto group = dirty_blocks_.lower_bound(blocks.first.value / 64);
       group != dirty_blocks_.end() && group->first * 64 < blocks.end.value; ++group) {
    if (const u64 bits = group->second & mask_of(group->first, blocks)) {
      return ArrayBlock(group->first * 64 + std::countr_zero(bits));
    }
  }
  return blocks.end;
}

u64 Cache::count_dirty(Blocks blocks) const {
  u64 count = 0;
  for (auto group = dirty_blocks_.lower_bound(blocks.first.value / 64);
       group != dirty_blocks_.end() && group->first * 64 < blocks.end.value; ++group) {
    count += std::popcount(group->second & mask_of(group->first, blocks));
  }
  return count;
}

bool Cache::all_waiting(Blocks blocks) const {
  if (count_dirty(blocks) != blocks.count()) return false;
  for (ArrayBlock block = blocks.first; block < blocks.end; ++block) {
    if (find(block)->state != Stage::kWaiting) return false;
  }
  return true;
}

u64 Cache::end_round() {
  const u64 round = first_round_ + rounds_.size() - 1;
  if (rounds_.back() == 0) return round - 1;
  rounds_.push_back(0);
  return round;
}

void Cache::join_round(Frame& frame, u64 round) {
  frame.round = round;
  ++rounds_[round - first_round_];
  ++dirty_;
}

void Cache::leave_round(const Frame& frame) {
  --rounds_[frame.round - first_round_];
  --dirty_;
  for (; rounds_.size() > 1 && rounds_.front() == 0; ++first_round_) {
    rounds_.pop_front();
    progress.notify_all();
  }
}

}  // namespace weft
