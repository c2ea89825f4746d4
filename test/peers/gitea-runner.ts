// Takes the place of a runner: it gets real jobs from Gitea, runs keysign's action for them, and reports the result.
// Only the checkout is its own, and is as shallow as that of actions/checkout.
import { parse } from 'yaml';
import { runActionIn } from '../support/action.js';
import { until } from '../support/sandbox.js';

export class Runner {
  #box;
  #url;
  #login = {};

  async register(box, admin) {
    [this.#box, this.#url] = [box, admin.url];
    const { token } = await admin.ok('POST /admin/actions/runners/registration-token');
    const { runner } = await this.#call('Register', { name: 'runner', token, labels: ['ubuntu-latest'] });
    this.#login = { 'x-runner-uuid': runner.uuid, 'x-runner-token': runner.token };
  }

  async #call(name, body) {
    const reply = await fetch(`${this.#url}/api/actions/runner.v1.RunnerService/${name}`, {
      method: 'POST',
      headers: { ...this.#login, 'content-type': 'application/json' },
      body: JSON.stringify(body),
    });
    if (!reply.ok) throw new Error(`${name} has the status ${reply.status}: ${await reply.text()}`);
    return reply.json();
  }

  async #checkOut({ id, context: { repository, token, sha } }) {
    const script = `git init -q "$1" && cd "$1" && git remote add origin "$2" && git config http.extraHeader "$3" &&
      git fetch -q --no-tags --depth=1 origin "$4" && git checkout -q --detach FETCH_HEAD`;
    const header = `Authorization: Basic ${btoa(`x-access-token:${token}`)}`;
    await this.#box.ok('sh', ['-c', script, 'sh', `job${id}`, `${this.#url}/${repository}`, header, sha]);
    return `job${id}`;
  }

  /** Waits for the next job, and runs it. */
  async next() {
    let task;
    await until(async () => {
      ({ task } = await this.#call('FetchTask', {}));
      return task;
    }, 'a job');
    const { id, context, vars = {}, workflowPayload } = task;
    const [job] = Object.values(parse(atob(workflowPayload)).jobs);
    const fill = (text) => text.replace(/\$\{\{ vars\.(\w+) \}\}/, (_, name) => vars[name] ?? '');
    const inputs = Object.entries(job.steps.at(-1).with).map(([name, value]) => [name, fill(value)]);
    const cwd = await this.#checkOut(task);
    const env = {
      GITHUB_ACTIONS: 'true',
      GITEA_ACTIONS: 'true',
      GITHUB_EVENT_NAME: context.event_name,
      GITHUB_EVENT_PATH: this.#box.write(`${cwd}.json`, JSON.stringify(context.event)),
      GITHUB_WORKSPACE: this.#box.path(cwd),
      RUNNER_TEMP: this.#box.dir,
    };
    const { status, stdout, stderr } = await runActionIn(this.#box, { cwd, env }, Object.fromEntries(inputs));
    const result = status === 0 ? 'RESULT_SUCCESS' : 'RESULT_FAILURE';
    await this.#call('UpdateTask', { state: { id, result, stoppedAt: new Date().toISOString() } });
    return { event: context.event_name, status, said: stdout + stderr };
  }
}
