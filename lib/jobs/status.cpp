#include "lib/jobs/status.h"

#include "lib/array/state/health.h"

namespace weft {

Report report_on(Volume& volume, Array& array) {
  const Membership& members = volume.members();
  Report report = describe(members.state(), members.array_uuid(), members.silent_ids());
  auto described = report.members.begin();
  for (const auto& [id, record] : members.state().members) {
    MemberReport& member = *described;
    ++described;
    if (const Member* open = members.member(id)) {
      member.traffic = open->channel.traffic();
      member.slow = open->slow;
      if (const DiskPtr& disk = open->channel.disk()) member.rotating = disk->rotating();
    }
    if (record.presence == Presence::kIn && members.is_in_doubt(id))
      member.state = MemberState::kAbsent;
  }
  if (!members.serving() || (members.mode() != Mode::kWritable && !volume.read_only())) {
    report.health = Health::kFailed;
    report.failures_tolerated = 0;
    report.trouble = members.suspension().message;
  }
  report.size = array.device().size();
  report.client = array.device().traffic();
  report.dirty_bytes = array.dirty_bytes();
  report.full_journals = volume.journal().times_full();
  report.moved_stripes = volume.journal().moved_updates();
  report.logged_blocks = volume.journal().logged_blocks();
  report.xor_bytes = volume.counters().xor_bytes;
  return report;
}

namespace {

// The same block of each element of a stripe.
struct LocatedLane {
  std::vector<StripLocation> locations{};
  std::vector<MemberBlock> blocks{};
  u32 home = 0;  // Where the block that was asked for is, or else its first share.
  const Code* code = nullptr;
};

Result<LocatedLane> lane_at(const Membership& members, u64 array_size, ArrayOffset offset) {
  const State& state = members.state();
  if (offset.value >= array_size) {
    return fail(Errc::kInvalid, "offset {} is beyond the array, which has {} bytes", offset.value,
                array_size);
  }
  const ArrayBlock block = block_of(offset);
  const Shape& shape = state.shapes[state.shape_of(block)];
  const Code& code = shape.code();
  const Stripe stripe = shape.stripe_of(block);
  const auto index = static_cast<u32>(block - shape.start_of(stripe));
  const u32 lanes = shape.geometry.lanes();
  const StripeMap map = map_stripe(members, shape, stripe);
  LocatedLane lane{.home = code.home(index / lanes).value_or(0), .code = &code};
  for (u32 position = 0; position < code.positions(); ++position) {
    lane.locations.push_back(map[position / code.elements()][kCurrent]);
    lane.blocks.push_back(block_at(shape, lane.locations.back(), position, index % lanes));
  }
  return lane;
}

// Its page of the index cannot be read.
bool has_lost_place(Member& member, MemberBlock block) {
  return member.areas().indexed && !member.placement.place_of(block) &&
         member.table.try_place(member.areas().segment_of(block)) == kUnknownPlace;
}

std::optional<MemberOffset> known_offset(Member& member, MemberBlock block) {
  return has_lost_place(member, block) ? std::nullopt : member.try_offset_of(block);
}

// Where the block lay when its member was new.
MemberOffset guess_offset(const Membership& members, MemberId id, MemberBlock block) {
  if (const Member* member = members.member(id)) return member->areas().data(block);
  const State& state = members.state();
  const u64 size = state.members.at(id).size;
  if (state.format == 1) return Areas::within(size, members.journal_blocks()).data(block);
  const u64 ring = std::max(state.shapes.front().ring, state.shapes.back().ring);
  return Areas::for_ring(size, members.journal_blocks(), Segmenting::usual(size), ring).data(block);
}

Location describe_lane(const Membership& members, const LocatedLane& lane, ArrayOffset offset,
                       const std::vector<std::optional<MemberOffset>>& offsets) {
  const State& state = members.state();
  Location found;
  for (u32 position = 0; position < lane.blocks.size(); ++position) {
    const MemberId id = lane.locations[position].id;
    const std::optional<MemberOffset>& known = offsets[position];
    const MemberOffset start = known ? *known : guess_offset(members, id, lane.blocks[position]);
    found.stripe.push_back({.slot = state.slot_of(id),
                            .path = state.members.at(id).path,
                            .offset = start + offset.value % kBlockSize,
                            .parity = !lane.code->is_home(position),
                            .block = lane.blocks[position],
                            .guessed = !known && state.format >= 2});
  }
  found.place = found.stripe[lane.home];
  return found;
}

}  // namespace

Result<Location> locate_offset(const Membership& members, u64 array_size, ArrayOffset offset) {
  const Result<LocatedLane> lane = lane_at(members, array_size, offset);
  WEFT_TRY(lane);
  std::vector<std::optional<MemberOffset>> offsets(lane->blocks.size());
  for (size_t i = 0; i < offsets.size(); ++i) {
    if (Member* member = lane->locations[i].member)
      offsets[i] = known_offset(*member, lane->blocks[i]);
  }
  return describe_lane(members, *lane, offset, offsets);
}

Task<Result<Location>> look_up_offset(Volume& volume, u64 array_size, ArrayOffset offset) {
  const Result<Location> known = locate_offset(volume.members(), array_size, offset);
  if (!known || std::ranges::none_of(known->stripe, &Location::Place::guessed)) co_return known;
  const Permit gate = co_await volume.enter();
  const u64 size = std::min(array_size, volume.state().shapes[0].blocks * kBlockSize);
  const Result<LocatedLane> lane = lane_at(volume.members(), size, offset);
  if (!lane) co_return lane.error();
  std::vector<std::optional<MemberOffset>> offsets(lane->blocks.size());
  for (size_t i = 0; i < offsets.size(); ++i) {
    Member* member = lane->locations[i].member;
    if (member == nullptr) continue;
    const MemberOffset found = co_await member->offset_of(lane->blocks[i]);
    if (!has_lost_place(*member, lane->blocks[i])) offsets[i] = found;
  }
  co_return describe_lane(volume.members(), *lane, offset, offsets);
}

}  // namespace weft
