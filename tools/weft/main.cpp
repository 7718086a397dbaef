// weft's command line: which command takes what, and how its outcome becomes an exit status.
#include <csignal>

#include "lib/admin/command_line.h"
#include "lib/base/text.h"
#include "lib/system/child.h"
#include "tools/weft/commands.h"
#include "tools/weft/console.h"
#include "tools/weft/layout_command.h"
#include "tools/weft/model_command.h"
#include "tools/weft/plan_command.h"

namespace weft {
namespace {

constexpr const char* kExamples = R"(Examples:
  weft create tank /dev/sd[b-h]     raid6 with a distributed spare, on seven disks
  weft start tank                   serve it
  weft attach tank                  make it /dev/weft/tank
  weft status                       what is wrong, and which command mends it
  weft replace tank 3 /dev/sdi      move slot 3 to a new disk

'weft COMMAND --help' explains one command, and weft(8) all of them.
Exit status: 0 done, 1 failed or refused, 2 bad usage; status adds 3 and 4.)";

template <typename T>
T or_bad_usage(Result<T> parsed) {
  if (!parsed) throw CLI::ValidationError(parsed.error().message);
  return *std::move(parsed);
}

int exit_status(const Status& status) {
  if (!status) complain(with_remedy(status.error()).message);
  return status ? 0 : kExitFailed;
}

int bad_usage(const Error& error) {
  complain(error.message);
  return kExitUsage;
}

int print_or_complain(const Result<std::string>& text) {
  if (!text) return exit_status(text.error());
  print(*text);
  return 0;
}

// One command's arguments, as they are declared.
class Syntax {
 public:
  explicit Syntax(CLI::App& app) : app_(&app) {}

  Syntax& flag(const char* name, bool& value, const char* help) {
    last_ = app_->add_flag(name, value, help);
    return *this;
  }
  Syntax& text(const char* name, const char* type, std::string& value, const char* help) {
    last_ = app_->add_option(name, value, help)->type_name(type);
    return *this;
  }
  Syntax& text(const char* name, std::optional<std::string>& value, const char* help) {
    last_ = app_->add_option(name)->description(help)->type_name("");
    last_->each([&value](const std::string& text) { value = text; });
    return *this;
  }
  // A flag takes one value each time that it is given.
  Syntax& list(const char* name, const char* type, std::vector<std::string>& values,
               const char* help) {
    last_ = app_->add_option(name, values, help)->type_name(type)->allow_extra_args(name[0] != '-');
    return *this;
  }
  Syntax& members(const char* name, std::vector<std::string>& values, const char* help) {
    list(name, name[0] == '-' ? "MEMBER" : "", values, help);
    last_->transform([](const std::string& member) { return absolute_member(member); });
    return *this;
  }
  Syntax& size(const char* name, std::optional<u64>& value, const char* help) {
    last_ = app_->add_option(name)->description(help)->type_name(name[0] == '-' ? "SIZE" : "");
    last_->each([&value](const std::string& text) { value = or_bad_usage(parse_size(text)); });
    return *this;
  }
  Syntax& time(const char* name, std::optional<Duration>& value, const char* help) {
    last_ = app_->add_option(name)->description(help)->type_name("TIME");
    last_->each([&value](const std::string& text) {
      const std::chrono::duration<double> seconds(std::min(or_bad_usage(parse_seconds(text)), 1e9));
      value = std::chrono::duration_cast<Duration>(seconds);
    });
    return *this;
  }
  // These take text that its command parses; what cannot be a value at all is bad usage.
  Syntax& size(const char* name, std::string& value, const char* help) {
    text(name, "SIZE", value, help);
    last_->each([](const std::string& text) { or_bad_usage(parse_size(text)); });
    return *this;
  }
  Syntax& time(const char* name, std::string& value, const char* help) {
    text(name, "TIME", value, help);
    last_->each([](const std::string& text) { or_bad_usage(parse_seconds(text)); });
    return *this;
  }
  Syntax& count(const char* name, std::string& value, const char* help) {
    text(name, "N", value, help);
    last_->each([name](const std::string& text) { or_bad_usage(parse_count(name, text)); });
    return *this;
  }
  Syntax& media(const char* name, std::string& value, const char* help) {
    text(name, "hdd|ssd", value, help);
    last_->each([](const std::string& text) { or_bad_usage(parse_media(text)); });
    return *this;
  }
  Syntax& required() {
    last_->required();
    return *this;
  }
  Syntax& excluding(const char* other) {
    last_->excludes(app_->get_option(other));
    return *this;
  }

  // Refuses every other option that has been declared so far.
  Syntax& alone() {
    for (CLI::Option* other : app_->get_options()) {
      const std::string name = other->get_name();
      if (other != last_ && name.starts_with("--") && name != "--help" && name != "--json")
        last_->excludes(other);
    }
    return *this;
  }

  Syntax& geometry(GeometryFlags& flags) {
    return text("--code", "CODE", flags.code, code_help().c_str())
        .count("--width", flags.width, "Members that a stripe spans, parity included")
        .count("--spares", flags.spares, "Members' worth of distributed spare space")
        .text("--layout", "LAYOUT", flags.layout, layout_help().c_str())
        .size("--strip", flags.strip, "A stripe's share of one member")
        .size("--tile", flags.tile, "How much of a member keeps one placement")
        .media("--media", flags.media, "Choose strip and tile for hard disks, or for flash")
        .list("--domain", "LABEL=MEMBER,...", flags.domains,
              "Members that fail together; repeatable")
        .list("--read-cost", "COST=MEMBER,...", flags.read_costs,
              "Members that cost more than 1 to read; repeatable");
  }

  CLI::App& app() { return *app_; }

 private:
  CLI::App* app_;
  CLI::Option* last_ = nullptr;
};

class CommandLine {
 public:
  CommandLine() {
    app_.set_version_flag("--version", "weft " WEFT_VERSION);
    app_.add_flag("--json", arguments_.json, "Print JSON");
    app_.require_subcommand(0, 1);
    add_life_commands();
    add_report_commands();
    add_member_commands();
    add_job_commands();
    add_label_commands();
    add_layout_and_plan();
    add_model();
    app_.footer(kExamples);
  }

  int run(std::vector<std::string> words);

 private:
  Syntax command(const char* name, const char* help, const std::vector<std::string>& examples,
                 std::function<int()> action) {
    CLI::App& app = *app_.add_subcommand(name, help)->group(group_);
    std::string footer = "Examples:";
    for (const std::string& example : examples)
      footer += fmt::format("\n  weft {} {}", name, example);
    app.footer(footer);
    actions_[name] = std::move(action);
    return Syntax(app).flag("--json", arguments_.json, "Print JSON");
  }

  using ArrayAction = Status (*)(const Instance&, const Arguments&);
  std::function<int()> on_array(ArrayAction action, const std::string& name) {
    return [this, action, &name] {
      const Result<Instance> instance = Instance::of(name);
      return instance ? exit_status(action(*instance, arguments_)) : bad_usage(instance.error());
    };
  }
  Syntax array_command(const char* name, const char* help, const std::vector<std::string>& examples,
                       ArrayAction action) {
    return command(name, help, examples, on_array(action, arguments_.name))
        .text("NAME", "", arguments_.name, "The array")
        .required();
  }

  void add_life_commands();
  void add_report_commands();
  void add_member_commands();
  void add_job_commands();
  void add_label_commands();
  void add_layout_and_plan();
  void add_model();
  int run_start();
  int run_plan();

  CLI::App app_{"Manages Weft arrays: declustered RAID in user space.", "weft"};
  std::string group_;
  std::map<std::string, std::function<int()>> actions_;
  Arguments arguments_;
  LayoutOptions layout_;
  ModelOptions model_;
  PlanOptions plan_;
  std::string plan_members_;
};

void CommandLine::add_life_commands() {
  Arguments& a = arguments_;
  group_ = "Making and running";
  array_command("create", "Write an array's labels; it is not started",
                {"tank /dev/sd[b-h]", "demo m{0..6}.img --member-size 1G",
                 "wide /dev/sd[b-n] --code raid6 --width 6 --spares 2 --dry-run"},
                create_command)
      .members("MEMBER", a.members, "Files, block devices or NBD URIs")
      .required()
      .geometry(a.geometry)
      .size("--member-size", a.member_size, "Make missing files, sparse, of this size")
      .count("--format", a.format, "An older on-member format; release 1.0.0 opens only 1")
      .flag("--force", a.force, "Overwrite file systems, partition tables and labels")
      .flag("--dry-run", a.dry_run, "Check and predict, and write nothing");
  Syntax start =
      command("start", "Serve an array in the background, by its name or its UUID",
              {"tank", "tank a.img b.img c.img --read-only", "tank --listen 127.0.0.1:10809"},
              [this] { return run_start(); });
  add_serve_options(start.app(), a.serve);
  array_command("stop", "Write everything back and stop serving", {"tank"}, stop_command)
      .flag("--force", a.force, "Stop although its device is in use");
  array_command("attach", "Make it a block device, now and at each start, and print the path",
                {"tank", "tank --nbd"}, attach_command)
      .flag("--nbd", a.nbd, "As /dev/nbdN")
      .flag("--ublk", a.ublk, "As /dev/ublkbN; the default where the kernel has it")
      .excluding("--nbd");
  array_command("detach", "Remove the block device", {"tank"}, detach_command)
      .flag("--force", a.force, "Although it is in use; its users get I/O errors");
  array_command("set", "Change settings, or list them",
                {"tank job-rate=50M rebuild-delay=1h", "tank"}, set_command)
      .list("SETTING", "KEY=VALUE", a.assignments, "See weft.toml(5)");
  array_command("reload", "Make a running array read its settings file again", {"tank"},
                reload_command);
}

// An array may also be named like a UUID, and is then started by that name.
int CommandLine::run_start() {
  ServeOptions& serve = arguments_.serve;
  if (is_uuid(serve.name) && serve.uuid.empty() &&
      !exists(Instance::of(serve.name)->config_file())) {
    const Result<std::string> name = name_of_uuid(lower(serve.name), serve.members);
    if (!name && serve.members.empty()) return exit_status(name.error());
    if (name) {
      serve.uuid = lower(serve.name);
      serve.name = *name;
    }
  }
  return on_array(start_command, serve.name)();
}

void CommandLine::add_report_commands() {
  Arguments& a = arguments_;
  group_ = "Looking";
  command("list", "One line for each array: name, state, size, space in use, device", {"--json"},
          [this] { return exit_status(list_command(arguments_)); });
  command("status", "Exit 0 if healthy, 3 if it needs attention, 4 if data is lost or unavailable",
          {"tank", "tank --watch", "--json"},
          [this] {
            if (const Result<Instance> instance = Instance::of(arguments_.name);
                !instance && !arguments_.name.empty()) {
              return bad_usage(instance.error());
            }
            const Result<int> exit_code = status_command(arguments_);
            return exit_code ? *exit_code : exit_status(exit_code.error());
          })
      .text("NAME", "", a.name, "The array; all of them if none is named")
      .flag("--watch", a.watch, "Show it again every second, with throughput");
  array_command("events", "Show what has happened", {"tank --follow", "tank --test"},
                events_command)
      .flag("--follow", a.follow, "Keep showing new events")
      .flag("--test", a.test, "Send a test event by mail and to the event program")
      .excluding("--follow");
  array_command("locate", "Show where a byte and the rest of its stripe lie", {"tank 1M"},
                locate_command)
      .size("OFFSET", a.offset, "Bytes into the array")
      .required();
}

void CommandLine::add_member_commands() {
  Arguments& a = arguments_;
  group_ = "Members";
  array_command("fail", "Take a member out", {"tank /dev/sdd", "tank 3"}, fail_command)
      .text("MEMBER", "", a.member, "Its path, slot or serial number")
      .required();
  array_command("offline", "Take a member out for a while, and start no rebuild",
                {"tank /dev/sdd", "tank 3"}, offline_command)
      .text("MEMBER", "", a.member, "Its path, slot or serial number")
      .required();
  array_command("online", "Take a member back and catch it up", {"tank /dev/sdd"}, online_command)
      .text("MEMBER", "", a.member, "Its path, slot or serial number")
      .required()
      .flag("--force", a.force, "Overwrite what was written to it apart from the array");
  array_command("clear", "Reset error counts and warnings", {"tank", "tank 3"}, clear_command)
      .text("MEMBER", a.only_member, "Its path, slot or serial number; by default, all of them");
  array_command("spare", "Keep whole disks ready to replace members, or list them",
                {"tank --add /dev/sdi", "tank --remove /dev/sdi", "tank"}, spare_command)
      .members("--add", a.members, "A new standby disk; repeatable")
      .list("--remove", "MEMBER", a.removed, "A standby disk to do without; repeatable")
      .size("--member-size", a.member_size, "Make missing files, sparse, of this size")
      .flag("--force", a.force, "Overwrite a file system, partition table or label");
  array_command("replace", "Move a slot, failed or not, onto a new member",
                {"tank 3 /dev/sdi", "demo m3.img new.img --member-size 1G"}, replace_command)
      .text("OLD", "", a.member, "Its path, slot or serial number")
      .required()
      .text("NEW", "", a.new_member, "A file, block device or NBD URI")
      .required()
      .size("--member-size", a.member_size, "Make a missing file, sparse, of this size")
      .flag("--force", a.force, "Overwrite a file system, partition table or label");
  array_command(
      "migrate", "Change the array's shape while it serves",
      {"tank --add /dev/sdi --add /dev/sdj", "tank --code rs:3 --dry-run",
       "tank --remove 6 --size 2T", "tank --media hdd", "tank --regroup", "tank --cancel"},
      migrate_command)
      .geometry(a.geometry)
      .members("--add", a.members, "A new member; repeatable")
      .list("--remove", "MEMBER", a.removed, "A member to do without; repeatable")
      .flag("--regroup", a.regroup, "Do without the lost members, in wider stripes")
      .excluding("--add")
      .size("--size", a.size, "The new size; by default, all that fits")
      .size("--member-size", a.member_size, "Make missing files, sparse, of this size")
      .flag("--force", a.force, "Accept a lower tolerance, and overwrite what new members hold")
      .flag("--dry-run", a.dry_run, "Check and predict, and change nothing")
      .flag("--cancel", a.cancel, "Go back to the shape before the migration under way")
      .alone();
}

void CommandLine::add_job_commands() {
  Arguments& a = arguments_;
  group_ = "Jobs";
  array_command("rebuild", "Rebuild lost members into spare space now", {"tank"}, rebuild_command);
  array_command("scrub", "Verify everything and repair it", {"tank", "tank --check-only"},
                scrub_command)
      .flag("--check-only", a.check_only, "Only count the damage")
      .flag("--cancel", a.cancel, "End the scrub that is under way")
      .excluding("--check-only");
  array_command("upgrade", "Take the array to the newest on-member format while it serves",
                {"tank --dry-run", "tank"}, upgrade_command)
      .flag("--dry-run", a.dry_run, "Say what it would cost and gain, and change nothing");
  array_command("write-off", "Give up for good the data that cannot be computed", {"tank"},
                write_off_command);
  array_command("pause", "Hold all jobs", {"tank"}, pause_command);
  array_command("resume", "Let jobs go on", {"tank"}, resume_command);
  array_command("wait", "Show progress until no job is running or due",
                {"tank", "tank --timeout 2h"}, wait_command)
      .time("--timeout", a.timeout, "Give up after this long");
}

void CommandLine::add_label_commands() {
  Arguments& a = arguments_;
  group_ = "Labels";
  command("examine", "Show one member's label", {"/dev/sdb"},
          [this] { return exit_status(examine_command(arguments_)); })
      .text("MEMBER", "", a.member, "A file, block device or NBD URI")
      .required();
  command("scan", "List the disks that hold labels", {"--json", "/srv/*.img"}, [this] {
    return exit_status(scan_command(arguments_));
  }).members("MEMBER", a.members, "Where to look; by default, on all block devices");
  array_command("rename", "Give a stopped array another name",
                {"tank vault", "tank old /dev/sd[b-h]"}, rename_command)
      .text("NEW", "", a.new_name, "The new name")
      .required()
      .members("MEMBER", a.members, "Rename the array on these, and not the one known here");
  array_command("destroy", "Wipe a stopped array's labels, and so its data",
                {"tank", "tank /dev/sdd"}, destroy_command)
      .members("MEMBER", a.members, "Wipe only these; while it runs, disks that it no longer uses")
      .flag("--force", a.force, "Do not ask, and pass over members that are out of reach");
}

void CommandLine::add_layout_and_plan() {
  group_ = "Without an array";
  command("layout", "Draw a layout and score it",
          {"--members 7 --code raid5 --width 3 --spares 1", "--members 13 --svg layout.svg"},
          [this] {
            layout_.json = arguments_.json;
            layout_.colour = wants_colour();
            return print_or_complain(layout_command(layout_));
          })
      .count("--members", layout_.members, "How many members")
      .required()
      .geometry(layout_.geometry)
      .size("--member-size", layout_.member_size, "Score it on members of this size")
      .flag("--table", layout_.table, "Show the whole period")
      .text("--svg", "FILE", layout_.svg, "Write a picture");
  command(
      "plan", "Show what one request reads, computes and writes",
      {"--code raid6 --width 6 --write 0,1", "--code evenodd --width 5 --read 0 --lost 0,1 --all"},
      [this] { return run_plan(); })
      .count("--members", plan_members_, "Take the default geometry for this many members")
      .geometry(arguments_.geometry)
      .text("--read", "I,J...", plan_.read, "Data elements to read, from 0")
      .text("--write", "I,J...", plan_.write, "Data elements to write")
      .text("--repair", "P,Q...", plan_.repair, "Stripe positions to rebuild, from 0")
      .text("--lost", "P,Q...", plan_.lost, "Positions that cannot be read")
      .text("--cached", "P,Q...", plan_.cached, "Positions that are in memory")
      .text("--strategy", "S", plan_.strategy, "auto baseline gradient exhaustive")
      .text("--objective", "O", plan_.objective, "commands xor buffers bytes")
      .flag("--all", plan_.all, "Compare every strategy");
}

int CommandLine::run_plan() {
  const Result<CodePtr> code = code_for_plan(arguments_.geometry, plan_members_);
  if (!code) return exit_status(code.error());
  plan_.code = *code;
  plan_.json = arguments_.json;
  const Result<std::string> text = plan_command(plan_);
  const int status = print_or_complain(text);
  return !text && text.error().code == Errc::kInvalid ? kExitUsage : status;
}

void CommandLine::add_model() {
  command("model", "Predict capacity, response time, rebuild time and reliability",
          {"--members 12 --member-size 16T", "--members 12 --code raid6 --width 8 --mttf 100y"},
          [this] {
            model_.json = arguments_.json;
            return print_or_complain(model_command(model_));
          })
      .count("--members", model_.members, "How many members")
      .required()
      .geometry(model_.geometry)
      .size("--member-size", model_.member_size, "The size of each")
      .time("--mttf", model_.mttf, "A member's mean time to failure")
      .time("--mttr", model_.mttr, "From a failure to whole redundancy; else it is predicted")
      .time("--replace-time", model_.replace_time, "Until a failed member's replacement is in")
      .time("--domain-mttf", model_.domain_mttf, "A domain's mean time to failure")
      .time("--domain-mttr", model_.domain_mttr, "A domain's time to repair")
      .size("--member-rate", model_.member_rate, "A member's bytes a second")
      .time("--seek", model_.seek, "A full stroke")
      .time("--revolution", model_.revolution, "One turn of a platter")
      .size("--request-size", model_.request_size, "The size of a client's request")
      .text("--request-rate", "N", model_.request_rate, "Requests a second");
}

int CommandLine::run(std::vector<std::string> words) {
  if (!words.empty() && words[0] == "help") {
    words.erase(words.begin());
    words.emplace_back("--help");
  }
  if (!words.empty() && !words[0].starts_with('-') && !actions_.contains(words[0])) {
    std::vector<std::string> names;
    names.reserve(actions_.size());
    for (const auto& [name, action] : actions_) names.push_back(name);
    const std::string nearest = nearest_word(lower(words[0]), names);
    complain(fmt::format("'{}' is not a command; {}", words[0],
                         nearest.empty() ? "see 'weft --help'" : "did you mean " + nearest + "?"));
    return kExitUsage;
  }
  if (const std::optional<int> status = parse_arguments(app_, words)) return *status;
  if (app_.get_subcommands().empty()) {
    std::cerr << app_.help();
    return kExitUsage;
  }
  return run_in_child([this] {
    const int status = actions_.at(app_.get_subcommands()[0]->get_name())();
    if (std::ferror(stdout) == 0) return status;
    return exit_status(fail(Errc::kIo, "cannot write to standard output"));
  });
}

}  // namespace
}  // namespace weft

int main(int argc, char** argv) {
  (void)std::signal(SIGXFSZ, SIG_IGN);  // So that a file that may not grow is an error like others.
  return weft::CommandLine().run({argv + 1, argv + argc});
}
