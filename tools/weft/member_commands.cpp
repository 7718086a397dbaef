// The commands that take members out and in, and steer jobs.
#include "lib/admin/client.h"
#include "lib/runtime/ring.h"
#include "lib/system/files.h"
#include "lib/system/words.h"
#include "tools/weft/array_view.h"
#include "tools/weft/commands.h"
#include "tools/weft/member_lookup.h"
#include "tools/weft/new_members.h"
#include "tools/weft/standby_lookup.h"

namespace weft {
namespace {

std::string follow_hint(const Instance& instance) {
  return "To follow it: weft wait " + instance.name();
}

Status order(const Instance& instance, const Arguments& arguments, const ControlCommand& command,
             const std::string& message) {
  WEFT_TRY(ask(instance, command));
  report_done(instance, arguments, message);
  return {};
}

}  // namespace

Status fail_command(const Instance& instance, const Arguments& arguments) {
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  const Result<MemberReport> member = find_member(view->report, arguments.member);
  WEFT_TRY(member);
  const u32 slot = member->slot.value;
  if (member->state == MemberState::kJoining) {
    return order(instance, arguments, command_for(Verb::kFailReplacement, *member),
                 fmt::format("{} is out, and slot {} stays as it was.", member->path, slot));
  }
  return order(instance, arguments, command_for(Verb::kFail, *member),
               fmt::format("{} is out. To fill it: weft replace {} {} NEW", slot_and_name(*member),
                           instance.name(), slot));
}

Status offline_command(const Instance& instance, const Arguments& arguments) {
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  const Result<MemberReport> member = find_member(view->report, arguments.member);
  WEFT_TRY(member);
  const u32 slot = member->slot.value;
  if (member->state == MemberState::kJoining) {
    return fail(Errc::kRefused,
                "{0} is still joining slot {1}; let it finish with 'weft wait {2}', or give it up "
                "with 'weft fail {2} {0}'",
                member->path, slot, instance.name());
  }
  return order(instance, arguments, command_for(Verb::kOffline, *member),
               fmt::format("{} is offline. To bring it back: weft online {} {}",
                           slot_and_name(*member), instance.name(), slot));
}

Status clear_command(const Instance& instance, const Arguments& arguments) {
  if (!arguments.only_member) {
    return order(instance, arguments, {.verb = Verb::kClearAll},
                 "The errors of all members are forgotten.");
  }
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  const Result<MemberReport> member = find_member(view->report, *arguments.only_member);
  WEFT_TRY(member);
  return order(instance, arguments, command_for(Verb::kClear, *member),
               slot_and_name(*member) + " has its errors forgotten." +
                   (member->unreadable ? " Any bad blocks that it has are being repaired." : ""));
}

Status online_command(const Instance& instance, const Arguments& arguments) {
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  // A member that has moved is known by its label alone.
  const Result<MemberReport> member = find_member(view->report, arguments.member);
  std::string path = absolute_member(arguments.member);
  if (!member && !may_exist(path)) return member.error();
  if (member && !is_out(*member)) {
    report_done(instance, arguments, member->path + " is online already.");
    return {};
  }
  if (member) {
    const Result<std::string> present =
        present_path(view->report, *member, view->config().array.member_timeout);
    WEFT_TRY(present);
    path = *present;
  }
  const char* next = member && member->spared
                         ? "a replace job copies its contents out of spare space"
                         : "catches up";
  return order(instance, arguments, {.verb = Verb::kOnline, .path = path, .force = arguments.force},
               fmt::format("{} is back, and {}. {}", path, next, follow_hint(instance)));
}

Status replace_command(const Instance& instance, const Arguments& arguments) {
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  const Result<MemberReport> old = find_member(view->report, arguments.member);
  WEFT_TRY(old);
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  // The daemon holds a standby disk, and has checked it.
  const Result<StandbyReport> standby = standby_named(*view, arguments.new_member);
  const bool held = standby && standby->state != StandbyState::kMissing;
  const std::string path = held ? standby->path : absolute_member(arguments.new_member);
  NewMembers added(held ? std::vector<std::string>() : std::vector{path}, arguments.member_size,
                   view->config().array.member_timeout);
  WEFT_TRY((*ring)->run(added.check(paths_in_use(view->report), arguments.force)));
  WEFT_TRY((*ring)->run(added.make_files()));
  added.release();
  ControlCommand command = command_for(Verb::kReplace, *old);
  command.path = path;
  command.force = arguments.force;
  const Result<ControlReply> reply = ask(instance, command);
  if (may_have_acted(reply)) added.keep();
  WEFT_TRY(reply);
  report_done(
      instance, arguments,
      fmt::format("Slot {} is moving to {}. {}", old->slot.value, path, follow_hint(instance)));
  return {};
}

Status rebuild_command(const Instance& instance, const Arguments& arguments) {
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  const bool whole =
      view->report.health == Health::kHealthy || view->report.health == Health::kSpared;
  std::string message = "Rebuilding into spare space. " + follow_hint(instance);
  if (whole) {
    message = instance.name() + " has nothing to rebuild.";
  } else if (!has_member_to_rebuild(view->report)) {
    message = fmt::format(
        "No member is waiting for a rebuild, so none starts. To take one out: weft fail {} MEMBER",
        instance.name());
  }
  return order(instance, arguments, {.verb = Verb::kRebuild}, message);
}

Status scrub_command(const Instance& instance, const Arguments& arguments) {
  if (arguments.cancel) {
    return order(instance, arguments, {.verb = Verb::kCancelScrub}, "The scrub is cancelled.");
  }
  return order(instance, arguments, {.verb = Verb::kScrub, .check_only = arguments.check_only},
               "Scrubbing. " + follow_hint(instance));
}

Status write_off_command(const Instance& instance, const Arguments& arguments) {
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  return order(instance, arguments, {.verb = Verb::kWriteOff},
               view->report.lost.empty()
                   ? instance.name() + " has no lost data."
                   : "Giving up what still cannot be computed. " + follow_hint(instance));
}

Status pause_command(const Instance& instance, const Arguments& arguments) {
  return order(instance, arguments, {.verb = Verb::kPause},
               "Jobs are paused. To go on: weft resume " + instance.name());
}

Status resume_command(const Instance& instance, const Arguments& arguments) {
  return order(instance, arguments, {.verb = Verb::kResume}, "Jobs go on.");
}

}  // namespace weft
