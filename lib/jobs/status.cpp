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
  report.xor_bytes = volume.counters().xor_bytes;
  return report;
}

Result<Location> locate_offset(const Membership& members, u64 array_size, ArrayOffset offset) {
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
  Location found;
  for (u32 position = 0; position < code.positions(); ++position) {
    const StripLocation& location = map[position / code.elements()][kCurrent];
    const MemberRecord& record = state.members.at(location.id);
    const Areas areas = location.member != nullptr
                            ? location.member->areas()
                            : Areas::within(record.size, members.journal_blocks());
    found.stripe.push_back(
        {.slot = state.slot_of(location.id),
         .path = record.path,
         .offset = areas.data(block_at(shape, location, position, index % lanes)) +
                   offset.value % kBlockSize,
         .parity = !code.is_home(position)});
  }
  found.place = found.stripe[code.home(index / lanes).value_or(0)];
  return found;
}

}  // namespace weft
