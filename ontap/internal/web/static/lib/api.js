// The client of the JSON API.

// A Failure has one of the API's codes, or `unreachable`, and the HTTP status if there was one.
export class Failure extends Error {
  constructor(code, message, status = 0) {
    super(message);
    Object.assign(this, {code, status});
  }
}

const unreachable = () => new Failure('unreachable', `The node at ${location.host} does not answer. Check that it runs, or open this page on another node.`);

async function post(token, command, request, signal) {
  const response = await fetch('v1/' + command.replaceAll(' ', '/'), {
    method: 'POST',
    headers: {'Authorization': 'Bearer ' + token, 'Content-Type': 'application/json'},
    body: JSON.stringify(request),
    cache: 'no-store',
    signal,
  });
  if (response.ok) return response;
  const {error} = await response.json().catch(() => ({}));
  if (!error) throw unreachable(); // a proxy has answered in its place
  throw new Failure(error.code, error.message, response.status);
}

function explain(error) {
  throw error instanceof Failure ? error : unreachable();
}

export function call(token, command, request, signal) {
  return post(token, command, request, signal).then(response => response.json()).catch(explain);
}

// stream gives each the parts of a command's answer, as they arrive.
export function stream(token, command, request, signal, each) {
  return post(token, command, request, signal).then(response => readParts(response.body, each)).catch(explain);
}

async function readParts(body, each) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ''; ;) {
    const {value, done} = await reader.read();
    if (done) return;
    const lines = (rest + value).split('\n');
    rest = lines.pop();
    for (const {part, error} of lines.map(line => JSON.parse(line))) {
      if (error) throw new Failure(error.code, error.message);
      each(part);
    }
  }
}
