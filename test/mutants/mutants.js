// Finds the small faults that can be made in a source file, and builds each of them in behind a switch.
//
// A mutant is `{ path, line, what, start, end, edits }`. Its edits route the code from `start` to `end` through
// `globalThis.mutant`, which switches.js provides.
import { parseAst } from 'vitest/node';

const BOUNDARIES = { '<': '<=', '<=': '<', '>': '>=', '>=': '>' };
const COMPARISONS = ['===', '!==', 'instanceof', 'in', ...Object.keys(BOUNDARIES)];
const OPPOSITES = { some: 'every', every: 'some', min: 'max', max: 'min', find: 'findLast', findLast: 'find' };
const TAKE_PREDICATES = ['filter', 'find', 'findLast', 'findIndex', 'some', 'every'];

/** Each node below `node` that is code and not a type, with its ancestors from the nearest on. */
function* walk(node, ancestors = []) {
  yield [node, ...ancestors];
  for (const child of Object.values(node).flat()) {
    const isType = /^TS(?!As|NonNull|Satisfies)/.test(child?.type);
    if (typeof child?.type === 'string' && !isType) yield* walk(child, [node, ...ancestors]);
  }
}

const isNegation = (node) => node.type === 'UnaryExpression' && node.operator === '!';

/** The truth values that a mutant may force on this node. */
function forcedValues(node, parent, grandparent) {
  if (node.type === 'Literal') return typeof node.value === 'boolean' ? [!node.value] : [];
  // Each operand is left out in turn. A nested chain of the same operator has operands of its own.
  if (parent?.type === 'LogicalExpression' && parent.operator !== '??')
    return node.operator === parent.operator ? [] : [parent.operator === '&&'];
  const isTest = ['IfStatement', 'ConditionalExpression'].includes(parent?.type) && parent.test === node;
  const isPredicate =
    parent?.expression === true && parent.body === node && TAKE_PREDICATES.includes(grandparent.callee?.property?.name);
  const isBoolean = (COMPARISONS.includes(node.operator) || isNegation(node)) && !isNegation(parent);
  return isTest || isPredicate || isBoolean ? [true, false] : [];
}

function* mutantsAt(code, [node, parent, grandparent]) {
  const text = ({ start, end }) => code.slice(start, end);
  const call = (name, ...args) =>
    `globalThis.mutant.${name}(ID, ${args.map((one) => `${JSON.stringify(one)}, `).join('')}`;
  const around = ({ start, end }, before, after) => [
    { start, end: start, length: end - start, text: ` ${before}` },
    { start: end, end, length: Number.MAX_SAFE_INTEGER, text: after },
  ];
  const between = (left, right, replacement) => ({ start: left, end: right, length: -1, text: replacement });
  // The last operand of && or || is the result, which may be more than true or false.
  const isResult = parent?.type === 'LogicalExpression' && parent.right === node;
  // The expression is still evaluated, so only its value differs.
  for (const value of forcedValues(node, parent, grandparent))
    yield { what: `${value} for ${text(node)}`, edits: around(node, `${call('force', value, isResult)}(`, '))') };
  if (node.type === 'BinaryExpression' && BOUNDARIES[node.operator]) {
    const at = code.indexOf(node.operator, node.left.end);
    yield {
      what: `${BOUNDARIES[node.operator]} in ${text(node)}`,
      edits: [...around(node, call('compare', node.operator), ')'), between(at, at + node.operator.length, ',')],
    };
  }
  const method = node.type === 'CallExpression' ? node.callee.property : undefined;
  if (method?.type === 'Identifier' && Object.hasOwn(OPPOSITES, method.name)) {
    const name = `[${call('pick', method.name, OPPOSITES[method.name])})]`;
    yield {
      what: `${OPPOSITES[method.name]} in ${text(node)}`,
      edits: [between(method.start - (node.callee.optional ? 0 : '.'.length), method.end, name)],
    };
  }
  if (node.type === 'ExpressionStatement' && node.expression.callee?.type !== 'Super')
    yield { what: `without ${text(node)}`, edits: around(node.expression, `${call('pick', true, false)}) && (`, ')') };
}

export function findMutants(path, code) {
  return [...walk(parseAst(code, { lang: 'ts' }))].flatMap(([node, ...ancestors]) =>
    [...mutantsAt(code, [node, ...ancestors])].map(({ what, edits }) => {
      const line = code.slice(0, edits[0].start).split('\n').length;
      return { path, line, what: what.replace(/\s+/g, ' '), start: node.start, end: node.end, edits };
    }),
  );
}

/** Each of the `mutants` needs an `id`, which names its switch. */
export function withSwitches(code, mutants) {
  const edits = mutants.flatMap(({ id, edits }) => edits.map((edit) => ({ ...edit, id })));
  // From the end backwards, and at one place the inner before the outer, which then lands in front of it.
  edits.sort((a, b) => b.start - a.start || a.length - b.length || b.id - a.id);
  return edits.reduce(
    (result, { id, start, end, text }) => result.slice(0, start) + text.replace('ID', id) + result.slice(end),
    code,
  );
}
