#include "lib/store/page_rebuild.h"

#include <algorithm>
#include <vector>

#include "lib/runtime/buffer.h"

namespace weft {
namespace {

constexpr u64 kChildrenAtOnce = 32;
constexpr u64 kHashesPerSearch = 20'000;  // A few milliseconds.

using Guess = std::array<Pointer, kFanout>;

// Whether the bits that no field uses are zero.
bool is_well_formed(const u8* page, u32 level, const Areas& areas) {
  const u32 most = areas.segmented() ? kUnknownPlaceCode : 0;
  if (level == 0) return load_word(page + kLeafPlaceAt) <= most;
  for (const u8* item = page; item < page + kBlockSize; item += Pointer::kSize) {
    if (Pointer::load(item).place > (level == 1 ? most : std::min<u32>(most, 1))) return false;
  }
  return true;
}

Guess pointers_of(const u8* page) {
  Guess guess;
  for (u64 i = 0; i < kFanout; ++i) guess[i] = Pointer::load(page + i * Pointer::kSize);
  return guess;
}

class PageSearch {
 public:
  PageSearch(Channel& channel, const Areas& areas, const PageAddress& wanted)
      : channel_(channel), areas_(areas), wanted_(wanted) {}

  Task<Rebuilt> run(u8* page);

 private:
  Task<> read_children(bool second);
  Task<std::vector<Guess>> first_guesses(const u8* damaged);
  bool search(const Guess& guess, std::span<const u32> children);
  bool vary(std::span<const u32> children, size_t changes);
  void set(u32 child, const Pointer& pointer) {
    pointer.store(trial_.data() + child * Pointer::kSize);
  }

  Channel& channel_;
  const Areas& areas_;
  PageAddress wanted_;
  std::vector<std::vector<Pointer>> options_{kFanout, {Pointer()}};  // For each child.
  Buffer trial_ = Buffer::zeroed(kBlockSize);
  u64 hashes_left_ = 0;
  bool unread_ = false;
};

Task<> PageSearch::read_children(bool second) {
  const Buffer pages(kChildrenAtOnce * kBlockSize);
  const u32 level = wanted_.level - 1;
  const u64 eldest = wanted_.number * kFanout;
  const u64 children =
      std::min(kFanout, page_counts(areas_.entries(), areas_.segment_blocks).at(level) - eldest);
  for (u64 first = 0; first < children; first += kChildrenAtOnce) {
    const u64 count = std::min(kChildrenAtOnce, children - first);
    Transfers reads;
    for (u64 i = 0; i < count; ++i)
      reads.read(channel_, areas_.page(level, eldest + first + i, second)[0], pages.block(i));
    co_await reads.run();
    u64 failed = 0;
    for (u64 i = 0; i < count; ++i) {
      failed += reads.failed(i) ? 1 : 0;
      if (reads.failed(i) || !is_well_formed(pages.block(i), level, areas_)) continue;
      const Pointer pointer = pointer_for(pages.block(i), level, second);
      if (pointer.page.sequence != Sequence() &&
          pointer.page.sequence <= wanted_.pointer.page.sequence)
        options_[first + i].push_back(pointer);
    }
    unread_ = unread_ || failed > 0;
    if (failed == kChildrenAtOnce) break;  // The rest would only keep a sick disk busy.
  }
}

Task<std::vector<Guess>> PageSearch::first_guesses(const u8* damaged) {
  const auto stamp_of = [](const Pointer& pointer) { return pointer.page.sequence; };
  Guess newest;
  for (u64 i = 0; i < kFanout; ++i) newest[i] = std::ranges::max(options_[i], {}, stamp_of);

  // What is left of the page itself, first only where a child bears it out.
  const Guess left = pointers_of(damaged);
  Guess borne_out = newest;
  for (u64 i = 0; i < kFanout; ++i) {
    if (left[i] != Pointer() && std::ranges::count(options_[i], left[i]) > 0)
      borne_out[i] = left[i];
  }
  std::vector<Guess> guesses{borne_out, left};

  // The page's other place has the version before or after it, which differs in few pointers.
  const Buffer other(kBlockSize);
  const MemberOffset place = areas_.page(wanted_.level, wanted_.number, !wanted_.pointer.second)[0];
  const bool read = co_await channel_.read(place, other.bytes());
  unread_ = unread_ || !read;
  if (!read || !is_well_formed(other.data(), wanted_.level, areas_)) co_return guesses;
  Guess version = pointers_of(other.data());
  const Sequence made = stamp_of(std::ranges::max(version, {}, stamp_of));
  for (u64 i = 0; i < kFanout; ++i) {
    options_[i].push_back(version[i]);
    if (stamp_of(newest[i]) > made || stamp_of(version[i]) > stamp_of(wanted_.pointer))
      version[i] = newest[i];
  }
  guesses.push_back(version);
  co_return guesses;
}

// Tries every way to change this many of the children's pointers in the trial.
bool PageSearch::vary(std::span<const u32> children, size_t changes) {
  if (changes == 0) {
    --hashes_left_;
    return Checksum::of(trial_.data()) == wanted_.pointer.page.checksum;
  }
  for (size_t i = 0; i + changes <= children.size() && hashes_left_ > 0; ++i) {
    const u32 child = children[i];
    const Pointer before = Pointer::load(trial_.data() + child * Pointer::kSize);
    for (const Pointer& option : options_[child]) {
      if (option == before || hashes_left_ == 0) continue;
      set(child, option);
      if (vary(children.subspan(i + 1), changes - 1)) return true;
    }
    set(child, before);
  }
  return false;
}

bool PageSearch::search(const Guess& guess, std::span<const u32> children) {
  for (u32 child = 0; child < kFanout; ++child) set(child, guess[child]);
  hashes_left_ = kHashesPerSearch;
  for (size_t changes = 0; changes <= children.size() && hashes_left_ > 0; ++changes) {
    if (vary(children, changes)) return true;
  }
  return false;
}

Task<Rebuilt> PageSearch::run(u8* page) {
  co_await read_children(false);
  co_await read_children(true);
  const std::vector<Guess> guesses = co_await first_guesses(page);
  std::vector<u32> disputed;  // The guesses disagree on these.
  std::vector<u32> open;
  for (u32 child = 0; child < kFanout; ++child) {
    std::vector<Pointer> distinct;
    for (const Guess& guess : guesses) options_[child].push_back(guess[child]);
    for (const Pointer& option : options_[child]) {
      if (option.page.sequence <= wanted_.pointer.page.sequence &&
          std::ranges::count(distinct, option) == 0) {
        distinct.push_back(option);
      }
    }
    options_[child] = std::move(distinct);
    if (options_[child].size() > 1) open.push_back(child);
    const auto differs = [&](const Guess& guess) { return guess[child] != guesses[0][child]; };
    if (std::ranges::any_of(guesses, differs)) disputed.push_back(child);
  }
  const std::array<std::vector<u32>, 3> stages{{{}, disputed, open}};
  for (const std::vector<u32>& children : stages) {
    for (const Guess& guess : guesses) {
      co_await yield();
      if (!search(guess, children)) continue;
      std::memcpy(page, trial_.data(), kBlockSize);
      co_return Rebuilt::kYes;
    }
  }
  co_return unread_ ? Rebuilt::kNotNow : Rebuilt::kNo;
}

}  // namespace

Task<Rebuilt> rebuild_page(Channel& channel, const Areas& areas, PageAddress wanted, u8* page) {
  PageSearch search(channel, areas, wanted);
  co_return co_await search.run(page);
}

}  // namespace weft
