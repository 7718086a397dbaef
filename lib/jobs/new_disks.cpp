#include "lib/jobs/new_disks.h"

#include <algorithm>

#include "lib/base/text.h"

namespace weft {
namespace {

u64 least_size_for(u64 ring, u64 journal_blocks) {
  for (u64 size = (ring + journal_blocks) * kBlockSize;;) {
    const u64 held = Areas::within(size, journal_blocks).data_blocks;
    if (held >= ring) return size;
    size += (ring - held) * kBlockSize;
  }
}

// A new member is divided like the others, with no fewer spare places.
Areas areas_for_new(const Membership& members, u64 size, u64 ring) {
  if (members.state().format == 1) return Areas::within(size, members.journal_blocks());
  Segmenting segmenting = Segmenting::usual(size);
  for (const Member* member : members.live_members()) {
    if (!member->areas().segmented()) continue;
    segmenting = {member->areas().segment_blocks,
                  std::max(segmenting.spare_places, member->areas().spare_places())};
    break;
  }
  return Areas::for_ring(size, members.journal_blocks(), segmenting, ring);
}

}  // namespace

void notice_growth(Volume& volume) {
  const Membership& members = volume.members();
  for (const auto& [id, record] : members.state().members) {
    const Member* member = members.live(id);
    if (member == nullptr) continue;
    Disk& disk = *member->channel.disk();
    disk.notice_growth();
    if (disk.size() == record.size) continue;
    volume.amend([&, id = id](StateMachine& machine) { machine.note_found(id, disk); });
  }
}

Task<Status> check_not_in_use(const Membership& members, DiskPtr disk) {
  const Result<Candidate> found = co_await read_any_label(disk);
  const State& state = members.state();
  if (!found || found->label.array != members.array_uuid()) co_return Status();
  const std::optional<MemberId> id = state.id_of(found->label.member);
  if (!id || members.live(*id) == nullptr || found->state.activation != state.activation)
    co_return Status();
  co_return fail(Errc::kRefused,
                 "{} shows the present label of slot {} ({}), so it may be another path to that "
                 "disk; name another, or if it is only a copy, restart '{}' first",
                 disk->path(), state.slot_of(*id).value, state.members.at(*id).path, state.name);
}

Result<NewDisk> prepare_disk(const Membership& members, std::span<const NewDisk> others,
                             DiskPtr disk, u64 ring) {
  const Areas areas = areas_for_new(members, disk->size(), ring);
  if (areas.data_blocks < ring) {
    const u64 least = least_size_for(ring, members.journal_blocks());
    return fail(Errc::kRefused,
                "{} is too small: it has {} bytes ({}), and a member of '{}' needs {} ({})",
                disk->path(), disk->size(), format_size(disk->size()), members.state().name, least,
                format_size(least));
  }
  const auto is_taken = [&](MemberId id) {
    return members.state().members.contains(id) || members.member(id) != nullptr ||
           std::ranges::any_of(others, [&](const NewDisk& other) { return other.member.id == id; });
  };
  MemberId id(0);
  while (is_taken(id)) ++id;
  return NewDisk{{id, Uuid::random(), disk->path(), disk->size(), disk->identity()}, disk, areas};
}

Task<Status> add_disks(Supervisor& supervisor, const std::vector<NewDisk>& disks,
                       std::function<Status(StateMachine&)> change, u64 ring) {
  Volume& volume = supervisor.volume();
  Membership& members = volume.members();
  const Permit gate = co_await volume.exclude_all();
  if (!volume.allows(Access::kJobWrite))
    co_return co_await volume.wait_until_allowed(Access::kJobWrite);
  for (Member* member : members.live_members()) {
    const Areas areas = member->areas().grown(member->channel.disk()->size());
    if (ring_within(member->areas().data_blocks) < ring && areas.data_blocks >= ring &&
        ring > members.state().shapes[0].ring) {
      member->change_areas(areas);
    }
  }
  for (const NewDisk& added : disks) {
    members.attach(added.member.id, added.disk,
                   {.array = members.array_uuid(),
                    .member = added.member.uuid,
                    .areas = added.areas,
                    .applied = Sequence(1),
                    .version = members.state().format,
                    .placement = SavedPlacement::fresh(added.areas)});
  }
  Status status;
  const Transition apply = [&](StateMachine& machine) {
    for (const NewDisk& added : disks) {
      if (const std::optional<Error>& failure = members.member(added.member.id)->channel.failure())
        status.merge(*failure);
    }
    if (!status) return;
    status = change(machine);
    supervisor.reconciler().after_change(machine);
  };
  WEFT_CO_TRY(co_await volume.reconfigure_excluded(apply));
  co_return status;
}

}  // namespace weft
