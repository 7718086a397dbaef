// The ring's thread owns everything here. The control thread only sends it closures, and is made
// to stop sending before anything that they use is gone.
#include "daemon/daemon.h"

#include <fcntl.h>
#include <sys/resource.h>

#include "daemon/arrivals.h"
#include "daemon/control.h"
#include "daemon/dispatcher.h"
#include "daemon/kernel/harden.h"
#include "daemon/nbd/listeners.h"
#include "daemon/service_manager.h"
#include "lib/admin/client.h"
#include "lib/admin/disk_names.h"
#include "lib/runtime/ring.h"
#include "lib/system/files.h"
#include "lib/system/words.h"

namespace weft {
namespace {

using std::chrono::seconds;

constexpr Duration kStartPatience = seconds(5);  // How long a command waits for the array to open.
constexpr Duration kLockPatience = seconds(5);   // How long a killed daemon may take to die.

struct Launch {
  ServeOptions options;
  std::string log_file;
  std::vector<Fd> activated;
  bool at_boot = false;
};

class Daemon {
 public:
  Daemon(const Instance& instance, Launch launch, Config config, Logger& logger)
      : instance_(instance),
        launch_(std::move(launch)),
        config_(std::move(config)),
        logger_(logger),
        host_(instance, launch_.options, config_, logger),
        exports_(instance) {}

  Task<Status> run();

 private:
  Status listen();
  Task<Status> serve();
  Task<Status> serve_engine(Engine& engine);
  Task<Status> restore_device(Engine& engine);
  void announce();
  Task<> follow_events();
  void note_device(dev_t device);
  void request_stop();

  Task<> answer(ControlCommand command, ControlServer::Responder respond);
  Task<> await_serving(Instant deadline);
  Task<Result<ControlReply>> execute(ControlCommand command);
  Task<Result<ControlReply>> stop(bool force);
  Task<> reload();

  const Instance& instance_;
  Launch launch_;
  Config config_;
  Logger& logger_;
  ArrayHost host_;
  Exports exports_;
  ServiceManager manager_;
  Engine* engine_ = nullptr;  // While it takes commands.
  std::optional<Attachment> attachment_;
  std::optional<StandbyPool> standbys_;
  std::optional<Dispatcher> dispatcher_;

  bool serving_ = false;
  bool stopping_ = false;
  std::optional<Status> outcome_;  // Once the array is closed.
  Signal changed_;                 // Any of those three, or `executing_`.
  size_t executing_ = 0;           // Commands that use the engine.
  Group answers_;
  std::optional<ControlServer> control_;
};

Task<Status> Daemon::run() {
  WEFT_CO_TRY(listen());
  Group watchers;
  watchers.spawn(manager_.keep_alive());
  Arrivals arrivals;
  watchers.spawn(arrivals.watch([this](dev_t device) { note_device(device); }));
  const Status outcome = co_await serve();
  arrivals.stop();
  request_stop();
  co_await host_.close();
  outcome_ = outcome;
  changed_.notify_all();

  unlink(instance_.control_socket().c_str());
  control_->stop_listening();
  Signal delivered;  // Sent closures run in order, so this one is the last.
  Ring::current().send([&delivered] { delivered.notify_all(); });
  co_await delivered.wait();
  co_await answers_.join();
  manager_.finish();
  co_await watchers.join();
  co_return outcome;
}

Status Daemon::listen() {
  WEFT_TRY(exports_.prepare(config_, std::move(launch_.activated)));
  Result<std::vector<Fd>> metrics = std::vector<Fd>();
  if (!config_.metrics.empty()) metrics = listen_tcp(config_.metrics);
  if (!metrics) return Error{metrics.error().code, "metrics: " + metrics.error().message};
  unlink(instance_.control_socket().c_str());
  Result<Fd> control = listen_unix(instance_.control_socket());
  WEFT_TRY(control);

  Ring& ring = Ring::current();
  ControlServer::Handlers handlers{
      .command =
          [this, &ring](ControlCommand command, ControlServer::Responder respond) {
            ring.send([this, command = std::move(command), respond = std::move(respond)] {
              answers_.spawn(answer(command, respond));
            });
          },
      .terminate = [this, &ring] { ring.send([this] { request_stop(); }); },
      .reload = [this, &ring] { ring.send([this] { answers_.spawn(reload()); }); }};
  control_.emplace(std::move(*control), std::move(*metrics), std::move(handlers));
  return {};
}

Task<Status> Daemon::serve() {
  apply_threads(config_);
  const Instant deadline = now() + (launch_.at_boot ? config_.member_wait : Duration());
  const Result<std::unique_ptr<Engine>> opened = co_await host_.open_engine(deadline);
  if (!opened) co_return opened.error().code == Errc::kShutdown ? Status() : opened.error();
  Engine& engine = **opened;
  attachment_.emplace(instance_.name(), engine.report().uuid, engine.device());
  standbys_.emplace(instance_, config_, host_, engine, launch_.options.read_only);
  dispatcher_.emplace(Dispatcher::Context{instance_, launch_.options, config_, host_, engine,
                                          *attachment_, exports_, *standbys_});

  engine_ = &engine;
  Status outcome = co_await serve_engine(engine);
  engine_ = nullptr;

  manager_.stopping();
  Group releasing;
  releasing.spawn(standbys_->stop());
  co_await attachment_->close();
  co_await exports_.stop();
  co_await releasing.join();
  host_.remember(engine.report());
  outcome.merge(co_await engine.close());
  dispatcher_.reset();
  standbys_.reset();
  attachment_.reset();
  if (outcome) unlink(instance_.arguments_file().c_str());
  co_return outcome;
}

Task<Status> Daemon::serve_engine(Engine& engine) {
  WEFT_CO_TRY(co_await restore_device(engine));
  WEFT_CO_TRY(exports_.serve(engine.device(), config_));
  co_await standbys_->start();
  // Before the files are saved: `weft set` holds their lock while it waits for its answer.
  serving_ = true;
  changed_.notify_all();
  Group follower;
  follower.spawn(follow_events());
  co_await host_.save();
  announce();
  while (!stopping_ || executing_ > 0) co_await changed_.wait();
  co_await follower.join();
  co_return Status();
}

// The start fails if a device is asked for and there is none: mounts would wait for it in vain.
Task<Status> Daemon::restore_device(Engine& engine) {
  const Status taken = co_await attachment_->take_over(engine.lost_unflushed_writes());
  if (!taken) log_line(Level::kError, taken.error().message);
  if (config_.attach == "off" || attachment_->path()) co_return Status();
  const Result<std::string> attached = co_await dispatcher_->attach(config_.attach);
  if (attached) co_return Status();
  co_return fail(Errc::kRefused,
                 "the kernel device cannot be made: {}. To start without it: weft start {} --set "
                 "attach=off",
                 attached.error().message, instance_.name());
}

void Daemon::announce() {
  for (const std::string& address : exports_.addresses()) {
    log(Level::kInfo, "listening on {}", address);
  }
  // A restart finds the members by their remembered paths, which follow every replacement.
  if (supervised() && !launch_.options.members.empty() && !launch_.options.read_only &&
      !host_.visiting()) {
    ServeOptions later = launch_.options;
    later.members.clear();
    if (exists(instance_.arguments_file())) (void)save_arguments(instance_.arguments_file(), later);
  }
  if (!launch_.log_file.empty()) logger_.move_to(launch_.log_file);
  log(Level::kInfo, "serving {}", instance_.uri());
  manager_.ready();
}

Task<> Daemon::follow_events() {
  while (!stopping_) {
    co_await dispatcher_->follow_size();
    const Report report = dispatcher_->report();
    host_.remember(report);
    host_.stale_paths().note(report);
    manager_.status(report.job ? fmt::format("{}, {} under way", condition_of(report),
                                             name_of(report.job->kind))
                               : condition_of(report));
    if (!stopping_) co_await host_.eventful().wait_for(seconds(30));
  }
}

void Daemon::note_device(dev_t device) {
  host_.note_arrival(device);
  if (engine_ == nullptr) return;
  standbys_->note_arrival();
  for (const std::string& path : host_.stale_paths().members_on(device)) engine_->probe(path);
}

void Daemon::request_stop() {
  stopping_ = true;
  if (!dispatcher_) host_.stop_waiting();  // An open array may need its members to close.
  host_.eventful().notify_all();
  changed_.notify_all();
}

Task<> Daemon::answer(ControlCommand command, ControlServer::Responder respond) {
  Result<ControlReply> reply = ControlReply{.text = std::to_string(getpid())};
  if (command.verb == Verb::kStop) {
    reply = co_await stop(command.force);
  } else if (command.verb != Verb::kPing) {
    reply = co_await execute(std::move(command));
  }
  respond(reply ? std::move(*reply) : ControlReply{.error = reply.error()});
}

// Once the array is open its kernel device may have clients, so `deadline` no longer applies.
Task<> Daemon::await_serving(Instant deadline) {
  while (!serving_ && !stopping_ && (dispatcher_ || now() < deadline))
    co_await changed_.wait_until(dispatcher_ ? Instant::max() : deadline);
}

Task<Result<ControlReply>> Daemon::execute(ControlCommand command) {
  co_await await_serving(now() + kStartPatience);
  if (stopping_ || !serving_) {
    co_return fail(Errc::kBusy, "array {} is {}; try again in a moment", instance_.name(),
                   stopping_ ? "stopping" : "still looking for members or recovering");
  }
  ++executing_;
  Result<ControlReply> reply = co_await dispatcher_->execute(std::move(command));
  --executing_;
  changed_.notify_all();
  co_return reply;
}

Task<Result<ControlReply>> Daemon::stop(bool force) {
  if (!force) co_await await_serving(now());
  if (serving_ && !stopping_) {
    ++executing_;
    const Status detached = co_await attachment_->detach(force);
    --executing_;
    changed_.notify_all();
    if (!detached && attachment_->path()) co_return detached.error();
  }
  request_stop();
  while (!outcome_) co_await changed_.wait();
  WEFT_CO_TRY(*outcome_);
  const ControlReply reply;
  co_return reply;
}

// A signal has no sender to try again.
Task<> Daemon::reload() {
  co_await await_serving(Instant::max());
  const ControlCommand command{.verb = Verb::kReload};
  const Result<ControlReply> reply = co_await execute(command);
  if (reply) {
    log(Level::kInfo, "read {} again", instance_.config_file());
  } else {
    log(Level::kError, "the settings stay as they were: {}", reply.error().message);
  }
}

// Each member and each client takes a descriptor.
void raise_descriptor_limit() {
  rlimit limit{};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

Status lock_and_serve(const Instance& instance, Launch launch, Logger& logger) {
  WEFT_TRY(instance.prepare());
  launch.at_boot = supervised() && !exists(instance.lock_file());
  const bool alive = ask(instance, {.verb = Verb::kPing}, seconds(1)).ok();
  const Result<Fd> lock = instance.lock(alive ? Duration() : kLockPatience);
  WEFT_TRY(lock);
  Result<Config> config = load_with_overrides(instance, launch.options.overrides);
  WEFT_TRY(config);
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  Daemon daemon(instance, std::move(launch), std::move(*config), logger);
  return (*ring)->run(daemon.run());
}

}  // namespace

Status run_daemon(const Instance& instance, ServeOptions options, const std::string& log_file) {
  block_signals();
  raise_descriptor_limit();
  harden_process();
  Result<std::vector<Fd>> activated = activated_listeners();
  Logger logger(instance.name());
  Status outcome =
      activated
          ? lock_and_serve(instance, {std::move(options), log_file, std::move(*activated)}, logger)
          : activated.error();
  if (outcome) return outcome;
  outcome = with_remedy(outcome.error());
  log_line(Level::kError, outcome.error().message);
  if (supervised()) {  // For `weft start`, which cannot hear the journal.
    const Fd file(
        open(instance.log_file().c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));
    (void)write_all(file.get(), outcome.error().message, instance.log_file());
  }
  return outcome;
}

}  // namespace weft
