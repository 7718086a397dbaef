// The commands that run the daemon, set it up and give its array to the kernel.
#include <fcntl.h>

#include <algorithm>
#include <array>
#include <csignal>

#include "lib/admin/client.h"
#include "lib/admin/config_file.h"
#include "lib/admin/default_cache.h"
#include "lib/base/text.h"
#include "lib/kernel/system.h"
#include "lib/kernel/waiting_device.h"
#include "lib/system/process.h"
#include "lib/system/sendmail.h"
#include "lib/system/words.h"
#include "tools/weft/array_view.h"
#include "tools/weft/commands.h"
#include "tools/weft/console.h"
#include "tools/weft/json_output.h"

namespace weft {
namespace {

// A daemon that has let go of everything is gone by then, unless a hung disk keeps it.
constexpr Duration kDaemonExitPatience = std::chrono::seconds(1);

std::string unit_of(const Instance& instance) {
  return fmt::format("weft@{}.service", instance.name());
}

Status systemctl(const Instance& instance, const char* verb) {
  return run_program({"systemctl", verb, unit_of(instance)}, std::nullopt);
}

bool has_unit(const Instance& instance) {
  return instance.folders().system && exists("/run/systemd/system") && systemctl(instance, "cat");
}

Status start_unit(const Instance& instance, const ServeOptions& options) {
  WEFT_TRY(save_arguments(instance.arguments_file(), options));
  unlink(instance.log_file().c_str());
  (void)systemctl(instance, "reset-failed");
  const Status started = systemctl(instance, "start");
  if (started) return {};
  const Result<std::string> cause = read_small_file(instance.log_file());
  (void)systemctl(instance, "stop");  // Or it would try again and again.
  unlink(instance.arguments_file().c_str());
  if (cause && !cause->empty()) return Error{Errc::kRefused, *cause};
  return fail(Errc::kRefused, "{} did not start; see: journalctl -u {}", instance.name(),
              unit_of(instance));
}

// The one that was built or installed with this program, before any other.
std::string weftd_program() {
  const std::string folder = folder_of(link_target("/proc/self/exe"));
  for (const std::string& path : {folder + "/weftd", folder_of(folder) + "/daemon/weftd"}) {
    if (exists(path)) return path;
  }
  return "weftd";
}

std::vector<std::string> read_lines(const Fd& pipe) {
  std::vector<std::string> lines;
  std::string line;
  for (char c = 0; TEMP_FAILURE_RETRY(read(pipe.get(), &c, 1)) == 1;) {
    if (c != '\n') line += c;
    if (line == "weftd: ") line.clear();
    if (c != '\n') continue;
    lines.push_back(line);
    line.clear();
  }
  return lines;
}

// The daemon closes the pipe once it serves, or by ending.
Status start_process(const Instance& instance, const ServeOptions& options) {
  std::vector<std::string> words = options.arguments();
  words.insert(words.begin(), {weftd_program(), instance.name(), "--log", instance.log_file()});
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return errno_error(errno, "cannot start weftd");
  const Fd reader(ends[0]);
  const Result<pid_t> pid = spawn(words, Fd(ends[1]).get(), {});
  WEFT_TRY(pid);
  std::vector<std::string> lines = read_lines(reader);
  const Result<ControlReply> ping = ask(instance, {.verb = Verb::kPing});
  Status outcome;
  if (!ping || ping->text != std::to_string(*pid)) {
    const ChildExit ended = wait_until_gone(*pid, kDaemonExitPatience)
                                ? reap(*pid, "weftd")
                                : ChildExit{fail(Errc::kRefused, "weftd could not start")};
    outcome = ended.status;
    if (outcome) outcome = fail(Errc::kShutdown, "weftd was stopped as it started");
    if (outcome.error().code == Errc::kRefused && !ended.killed && !lines.empty()) {
      outcome = Error{Errc::kRefused, lines.back()};
      lines.pop_back();
    }
  }
  for (const std::string& line : lines) {
    if (!line.starts_with("started") && !line.starts_with("listening")) complain(line);
  }
  return outcome;
}

// Returns whether there was a daemon to stop.
Result<bool> stop_process(const Instance& instance, bool force) {
  const std::optional<pid_t> pid = instance.holder();
  const Result<ControlReply> stopped = ask(instance, {.verb = Verb::kStop, .force = force});
  if (!stopped && stopped.error().code != Errc::kShutdown) {
    wait_until_gone(pid.value_or(0), std::chrono::milliseconds(100));
    return stopped.error();
  }
  if (!pid || *pid == 0) return stopped.ok();
  if (!stopped) kill(*pid, SIGTERM);  // It has no control socket yet, or no longer.
  // The lock is the last that it lets go of.
  while (!wait_until_gone(*pid, kDaemonExitPatience) && instance.holder() == pid) {
  }
  return true;
}

// A daemon that is killed leaves its device, even as it stops.
Status remove_unserved_device(const Instance& instance, bool force) {
  if (device_is_served(instance.name())) return {};
  return remove_waiting_device(instance.name(), force);
}

// Neither driver can report every geometry, and nbd reports none.
void advise_on_geometry(const Instance& instance, const std::string& device) {
  const Result<ArrayView> view = view_running(instance);
  if (!view) return;
  const Geometry& geometry = view->report.next_geometry.value_or(view->report.geometry);
  const u64 stripe = geometry.data_blocks() * kBlockSize;
  if (stripe <= geometry.strip || stripe % geometry.strip != 0) return;
  const std::string reported =
      kernel::read_text("/sys/block/" + last_part(device) + "/queue/optimal_io_size");
  if (number_in(reported) == stripe) return;
  complain(
      fmt::format("{} cannot report the stripe. For a new file system, pass it: mkfs.xfs -d "
                  "su={}k,sw={} or mkfs.ext4 -E stride={},stripe_width={}",
                  device, geometry.strip / kKiB, stripe / geometry.strip,
                  geometry.strip / kBlockSize, stripe / kBlockSize));
}

// The file changes only if the running array, if any, has taken the settings.
Result<bool> change_settings(const Instance& instance, const std::vector<KeyValue>& assignments) {
  StagedFile staged(instance.config_file());
  WEFT_TRY(stage_config(staged, instance.config_file(), edits_for(assignments)));
  const Result<ControlReply> reply =
      ask(instance, {.verb = Verb::kSet, .assignments = assignments});
  if (!reply && reply.error().code != Errc::kShutdown) return reply.error();
  WEFT_TRY(staged.commit());
  return reply.ok();
}

// What a start would choose now. The labels tell of the array, unless a daemon has them.
u64 likely_cache_size(const Instance& instance, bool stopped) {
  const Result<ArrayView> view = stopped ? view_array(instance) : ArrayView();
  return default_cache_size(cache_wanted(view ? view->report : Report()), cache_room(instance));
}

Status show_settings(const Instance& instance, bool json) {
  const Result<ArrayView> view = view_running(instance);
  Result<Config> config = load_config(instance.config_file());
  if (!view && !config) return config.error();
  if (!config) warn(config.error().message);
  if (!view && view.error().code != Errc::kShutdown) {
    warn("these are the file's settings, which may not be in force: " + view.error().message);
  }
  if (!view && !config->cache_size_set)
    config->array.cache_size = likely_cache_size(instance, view.error().code == Errc::kShutdown);
  const std::vector<KeyValue> settings = view ? view->service->settings : list_settings(*config);
  std::string text;
  for (const auto& [key, value] : settings) text += fmt::format("{}={}\n", key, printable(value));
  print(json ? settings_json(settings) : text);
  return {};
}

void remember_driver(const Instance& instance, const std::string& driver) {
  const Status saved = update_config(instance.config_file(), edits_for({{"attach", driver}}));
  if (!saved) warn("the next start will not know of this: " + saved.error().message);
}

}  // namespace

Status start_command(const Instance& instance, const Arguments& arguments) {
  WEFT_TRY(instance.prepare());
  if (ask(instance, {.verb = Verb::kPing}, std::chrono::seconds(5))) WEFT_TRY(instance.lock({}));
  WEFT_TRY(has_unit(instance) ? start_unit(instance, arguments.serve)
                              : start_process(instance, arguments.serve));
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  const ServiceInfo& service = *view->service;
  std::string text = fmt::format("Started {}, {}, at {}\n", instance.name(),
                                 condition_of(view->report), service.uri);
  for (const std::string& address : service.addresses) text += "It listens on " + address + "\n";
  if (service.device) text += "It is attached as " + *service.device + "\n";
  if (view->exit_code() != 0)
    text += "It needs attention; see: weft status " + instance.name() + "\n";
  print(arguments.json ? status_json(*view) : text);
  return {};
}

Status stop_command(const Instance& instance, const Arguments& arguments) {
  const Result<bool> was_running = stop_process(instance, arguments.force);
  WEFT_TRY(was_running);
  if (!*was_running && !exists(instance.config_file()) && !waiting_device(instance.name()))
    return instance.unknown();
  // A refusal leaves the unit to restart its daemon. Or it has done so, and that one must stop too.
  WEFT_TRY(remove_unserved_device(instance, arguments.force));
  if (has_unit(instance)) {
    if (!arguments.force) WEFT_TRY(stop_process(instance, false));
    WEFT_TRY(systemctl(instance, "stop"));
    WEFT_TRY(remove_unserved_device(instance, arguments.force));
  }
  unlink(instance.arguments_file().c_str());
  report_done(
      instance, arguments,
      *was_running ? "Stopped " + instance.name() + "." : instance.name() + " was not running.");
  return {};
}

Status attach_command(const Instance& instance, const Arguments& arguments) {
  std::string driver = "auto";
  if (arguments.nbd) driver = name_of(Driver::kNbd);
  if (arguments.ublk) driver = name_of(Driver::kUblk);
  const Result<ControlReply> reply = ask(instance, {.verb = Verb::kAttach, .driver = driver});
  WEFT_TRY(reply);
  // Asking for the path again does not undo a choice of driver.
  const Result<Config> config = load_config(instance.config_file());
  if (driver != "auto" || !config || !reply->text.starts_with("/dev/" + config->attach))
    remember_driver(instance, driver);
  report_done(instance, arguments, reply->text, KeyValue{"device", reply->text});
  if (!arguments.json) advise_on_geometry(instance, reply->text);
  return {};
}

Status detach_command(const Instance& instance, const Arguments& arguments) {
  if (const Result<ControlReply> reply =
          ask(instance, {.verb = Verb::kDetach, .force = arguments.force});
      !reply) {
    if (reply.error().code != Errc::kShutdown) return reply.error();
    if (!waiting_device(instance.name()) && !exists(instance.config_file()))
      return instance.unknown();
    WEFT_TRY(remove_waiting_device(instance.name(), arguments.force));
  }
  remember_driver(instance, "off");
  report_done(instance, arguments, "Detached " + instance.name() + ".");
  return {};
}

Status set_command(const Instance& instance, const Arguments& arguments) {
  std::vector<KeyValue> assignments;
  std::vector<std::string> later;
  std::vector<std::string> shown;
  for (const std::string& text : arguments.assignments) {
    const Result<KeyValue> assignment = parse_assignment(text);
    WEFT_TRY(assignment);
    const auto& [key, value] = assignments.emplace_back(*assignment);
    shown.push_back(fmt::format("{}={}", key, value));
    if (!(*find_setting(key))->live) later.push_back(key);
    if (key == "event-program" && !value.empty() && access(value.c_str(), X_OK) != 0) {
      return fail(Errc::kInvalid,
                  "event-program: {} is not a program; check the path, and chmod +x", value);
    }
    if (key == "mail" && !value.empty() && lower(value) != "off") {
      if (const Result<std::string> mailer = find_sendmail(); !mailer) warn(mailer.error().message);
    }
  }
  if (!exists(instance.config_file())) WEFT_TRY(view_array(instance));
  if (assignments.empty()) return show_settings(instance, arguments.json);
  const Result<bool> running = change_settings(instance, assignments);
  WEFT_TRY(running);
  std::string message = fmt::format("Set {}.", join(shown, ", "));
  if (*running && !later.empty()) message += " From the next start: " + join(later, ", ") + ".";
  report_done(instance, arguments, message);
  return {};
}

Status reload_command(const Instance& instance, const Arguments& arguments) {
  WEFT_TRY(ask(instance, {.verb = Verb::kReload}));
  report_done(instance, arguments, "Read " + instance.config_file() + " again.");
  return {};
}

void report_done(const Instance& instance, const Arguments& arguments, const std::string& message,
                 const std::optional<KeyValue>& field) {
  print(arguments.json ? done_json(instance.name(), message, field) : printable(message) + "\n");
}

}  // namespace weft
