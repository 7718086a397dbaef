// StripeIo: what is done when something cannot be computed.
//
// First everything is tried: all of the lane is read, what failed is read again, and contents that
// no entry vouches for are put to the test. A read or a job then goes on without the block. A write
// waits for the fault to pass, and only then gives up what stands in its way.
#include <algorithm>

#include "lib/array/members/poison.h"
#include "lib/array/stripe/salvage.h"
#include "lib/array/stripe/stripe_io.h"

namespace weft {
namespace {

bool has_bit(u8 bits, u32 location) { return (bits >> location & 1) != 0; }

}  // namespace

u64 StripeIo::list_losses() {
  u64 count = 0;
  for (const u32 lane : incomplete_lanes()) {
    for (const u32 data : unreadable(lane)) count += note_lost(array_block(data, lane)) ? 1 : 0;
  }
  return count;
}

// The rest of a stripe that a migration's cursor divides is no longer data.
bool StripeIo::note_lost(ArrayBlock block) {
  if (block < locked_.first || block >= locked_.end) return false;
  volume_.members.note_lost({offset_of(block).value, kBlockSize});
  return true;
}

Failures StripeIo::failing(const Bits& lanes, const LocationFilter& filter) const {
  Failures failures;
  for_each_place(lanes, [&](u32 position, u32 lane, u32 location) {
    const StripLocation& place = locations_of(position).at(location);
    if (has_bit(block(position, lane).unread | block(position, lane).unread_page, location) &&
        (!filter || filter(place))) {
      ++failures[place.id];
    }
  });
  return failures;
}

void StripeIo::note_unrepaired() {
  volume_.members.note_unrepaired(locked_);
  for_each_place(incomplete_lanes(), [&](u32 position, u32 lane, u32 location) {
    if (!has_bit(block(position, lane).unread_page, location)) return;
    if (UnreadPage* page = table_of(position, location).unread_page(place_of(position, lane, location)))
      page->needed_at = now();
  });
}

Task<> StripeIo::read_again(Bits lanes) {
  Fetches pages;
  Fetches blocks;
  for_each_place(lanes, [&](u32 position, u32 lane, u32 location) {
    Block& failed = block(position, lane);
    if (has_bit(failed.unread, location)) {
      failed.unread &= ~(1 << location);
      failed.bad &= ~(1 << location);
      blocks.push_back({position, lane, location});
    }
    if (!has_bit(failed.unread_page, location)) return;
    loaded_.reset(position);
    const auto leaf_of = [&](u32 of) { return place_of(position, of, location).value / kLeafEntries; };
    if (pages.empty() || pages.back().position != position || pages.back().location != location ||
        leaf_of(pages.back().lane) != leaf_of(lane)) {
      pages.push_back({position, lane, location});
    }
  });
  for (const Fetch& fetch : blocks) classify(fetch.position, fetch.lane);
  const u64 damaged = damaged_;
  const bool blame = std::exchange(blame_, false);
  co_await fetch(std::move(blocks));
  blame_ = blame;
  damaged_ = damaged;
  for (const Fetch& page : pages) {
    const MemberBlock place = place_of(page.position, page.lane, page.location);
    co_await table_of(page.position, page.location).reread(place);
  }
  co_await load_entries();
}

Task<> StripeIo::salvage(u32 lane) {
  const Code& code = shape_.code();
  Bits wanted;
  Fetches doubtful;
  for_each_place({lane}, [&](u32 position, u32 /*lane*/, u32 location) {
    if (!lost(lane).test(position) || request(lane).cached.test(position)) return;
    if (knows(position, lane, location)) {
      wanted.set(position);
    } else {
      doubtful.push_back({position, lane, location});
    }
  });
  if (!wanted.any() || doubtful.empty() || distrusted_.test(lane)) co_return;

  u8* next = co_await allocate(doubtful.size() + wanted.count());
  Transfers reads;
  for (Fetch& fetch : doubtful) {
    fetch.into = std::exchange(next, next + kBlockSize);
    reads.read(locations_of(fetch.position).at(fetch.location).member->channel, source_of(fetch),
               fetch.into);
  }
  co_await reads.run();

  // Zeros are not stored, so a block whose entry is lost may be that instead.
  Salvage known{.guesses = std::vector<std::vector<Contents>>(code.width())};
  for (size_t i = 0; i < doubtful.size(); ++i) {
    const Fetch& fetch = doubtful[i];
    if (reads.failed(i)) block(fetch.position, lane).unread |= 1 << fetch.location;
    std::vector<Contents>& guesses = known.guesses[fetch.position / code.elements()];
    guesses.resize(4, Contents(code.positions()));
    const Checksum checksum = entry(fetch.position, lane, fetch.location).checksum;
    const u8* read = reads.failed(i) ? nullptr : fetch.into;
    guesses[2 * fetch.location][fetch.position] = checksum == Checksum::zero() ? zero_block() : read;
    if (checksum == Checksum::lost()) guesses[2 * fetch.location + 1][fetch.position] = zero_block();
  }
  const Contents none(code.positions());
  for (std::vector<Contents>& guesses : known.guesses) std::erase(guesses, none);

  for (const u32 position : wanted) {
    Request& asked = request(lane);
    known.known = {.lost = asked.lost, .cached = asked.cached, .zero = asked.zero};
    known.verified = none;
    for (const u32 held : asked.cached) known.verified[held] = block(held, lane).stored;
    const std::optional<Checksum> checksum = known_checksum(position, lane);
    if (!checksum || !salvage_block(plans_, known, position, *checksum, next)) continue;
    block(position, lane).stored = std::exchange(next, next + kBlockSize);
    asked.cached.set(position);
  }
}

// A loose cable must suspend the array, and a read error may pass.
Task<Status> StripeIo::try_harder(Bits lanes) {
  for (Bits tried; lanes.any(); lanes = incomplete_lanes() - tried) {
    tried |= lanes;
    co_await load_entries();
    co_await verify(lanes);
    if (!failing(lanes).empty()) {
      WEFT_CO_TRY(co_await volume_.members.probe());
      co_await read_again(lanes);
      co_await verify(lanes);
    }
    for (const u32 lane : lanes) {
      if (unreadable(lane).any()) co_await salvage(lane);
    }
    co_await converge();
  }
  co_return co_await volume_.members.settle();
}

// Where nothing can come back, poison costs nothing and gives the write its redundancy.
bool StripeIo::must_poison(u32 lane) const {
  const Lane& held = lanes_[rank(lane)];
  if (!held.program) return false;
  const Plan& plan = *held.program->plan;
  if (plan.refused) return true;
  bool unprotected = false;
  for (const u32 position : plan.unrepaired - held.request.unwritable)
    unprotected = unprotected || is_affected(position, lane);
  for (const u32 position : held.request.lost - held.request.cached) {
    if (is_affected(position, lane)) continue;
    if (known_checksum(position, lane) || block(position, lane).unread_page != 0) return false;
  }
  return unprotected;
}

// The lanes in which going on would cost something that is there now.
Bits StripeIo::endangered_lanes() const {
  const auto& members = volume_.members.state.members;
  Bits lanes;
  for (const u32 lane : incomplete_lanes()) {
    const Plan& plan = *lanes_[rank(lane)].program->plan;
    if (must_poison(lane) || plan.unreadable.any()) lanes.set(lane);
    for (const u32 position : plan.unrepaired) {
      const bool of_use = known_checksum(position, lane) || block(position, lane).unread_page != 0 ||
                          members.at(locations_of(position)[0].id).presence == Presence::kAbsent;
      if (of_use && is_affected(position, lane)) lanes.set(lane);
    }
  }
  return lanes;
}

Task<bool> StripeIo::has_waited(RetryTimer& retries, Bits lanes) {
  Membership& members = volume_.members;
  note_unrepaired();
  bool overdue = true;
  for_each_place(lanes, [&](u32 position, u32 lane, u32 location) {
    if (has_bit(block(position, lane).unread_page, location))
      overdue = overdue && table_of(position, location).is_overdue(place_of(position, lane, location));
  });
  Failures at_fault = failing(lanes);
  for (const auto& strip : map_) {
    if (members.state.members.at(strip[0].id).presence == Presence::kAbsent)
      ++at_fault[strip[0].id];
  }
  const bool exhausted =
      co_await retries.is_exhausted(members, first_block(), std::move(at_fault));
  if (!exhausted || !overdue) co_return false;
  for (const MemberId id : retries.unreadable()) members.member(id)->channel.fail_unreadable();
  const bool all_answer = retries.unreadable().empty();
  co_return all_answer;
}

Task<> StripeIo::poison_blocks(u32 lane, Bits victims) {
  volume_.forget_cached();
  u8* contents = co_await allocate(victims.count());
  for (const u32 data : victims) {
    const ArrayBlock lost = array_block(data, lane);
    poison(volume_.members.state.secret, offset_of(lost), {contents, kBlockSize});
    give(lost, contents, Checksum::of(contents));
    note_lost(lost);
    contents += kBlockSize;
  }
}

// It begins with the blocks that share a parity with what is being written.
Task<> StripeIo::poison_neighbours(u32 lane) {
  const Code& code = shape_.code();
  while (must_poison(lane)) {
    const Bits all = unreadable(lane) - request(lane).dirty;
    if (!all.any()) break;
    Bits near;
    for (u32 position = 0; position < code.positions(); ++position) {
      if (!is_affected(position, lane)) continue;
      for (const Entry& term : code.column(position)) near.set(term.index);
    }
    near = near & all;
    co_await poison_blocks(lane, near.any() ? near : all);
    restore(lane);
    plan();
  }
}

Task<Status> StripeIo::face_losses(RetryTimer* retries) {
  const Error not_yet =
      fail(Errc::kBusy, "stripe {} cannot be read just now", update_.stripe.value);
  WEFT_CO_TRY(co_await try_harder(incomplete_lanes()));
  // The members must answer before the last try and after it, or the fault may not be the blocks'.
  for (int round = 0; retries != nullptr && endangered_lanes().any(); ++round) {
    const bool waited = co_await has_waited(*retries, endangered_lanes());
    WEFT_CO_TRY(co_await volume_.members.settle());
    if (!waited) co_return not_yet;
    if (round == 1 || failing(endangered_lanes()).empty()) break;
    WEFT_CO_TRY(co_await try_harder(incomplete_lanes()));
  }
  const Bits known = incomplete_lanes();
  for (const u32 lane : known) co_await poison_neighbours(lane);
  const u64 damaged = damaged_;
  co_await converge();
  WEFT_CO_TRY(co_await volume_.members.settle());
  if (retries != nullptr && damaged_ != damaged) co_return not_yet;  // Something new has failed.
  for (const u32 lane : incomplete_lanes()) {
    if (!lanes_[rank(lane)].program->plan->refused) continue;
    if (retries != nullptr && volume_.members.whole() &&
        (unreadable(lane) - request(lane).dirty).any()) {
      co_return not_yet;
    }
    co_return fail(Errc::kIo, "stripe {} has too few members left to take a write",
                   update_.stripe.value);
  }
  if (!complete()) note_unrepaired();
  co_return Status();
}

Task<Status> StripeIo::write_off() {
  blame_ = false;  // Whoever found the damage has counted it.
  WEFT_CO_TRY(co_await try_harder(all_lanes()));
  for (const u32 lane : covered_) {
    if (const Bits victims = unreadable(lane); victims.any()) co_await poison_blocks(lane, victims);
    restore(lane);
  }
  WEFT_CO_TRY(co_await run());
  const std::function<void()> nothing = [] {};
  co_return co_await commit(nothing);
}

}  // namespace weft
