// Finds the small faults that can be made in a source file, and adds the probes that tell which tests could notice each.
//
// A mutant is `{ path, line, what, edit, probes }`. `edit` is the text that replaces a range. A probe watches the value of
// an expression, and says when the mutant would have behaved differently: see `probe` in worker.js.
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
  const replace = ({ start, end }, replacement) => ({ start, end, text: replacement });
  const watch = ({ start, end }, when) => ({ start, end, when });
  // The last operand of && or || is the result, which may be more than true or false.
  const isResult = parent?.type === 'LogicalExpression' && parent.right === node;
  // The expression is still evaluated, so only its value differs.
  for (const value of forcedValues(node, parent, grandparent))
    yield {
      what: `${value} for ${text(node)}`,
      edit: replace(node, `(${text(node)}, ${value})`),
      probes: [watch(node, isResult ? `not ${value}` : value ? 'falsy' : 'truthy')],
    };
  if (node.type === 'BinaryExpression' && BOUNDARIES[node.operator])
    yield {
      what: `${BOUNDARIES[node.operator]} in ${text(node)}`,
      edit: replace(node, `(${text(node.left)}) ${BOUNDARIES[node.operator]} (${text(node.right)})`),
      probes: [watch(node.left, 'left'), watch(node.right, 'equal')],
    };
  const method = node.type === 'CallExpression' ? node.callee.property : undefined;
  if (method?.type === 'Identifier' && Object.hasOwn(OPPOSITES, method.name))
    yield {
      what: `${OPPOSITES[method.name]} in ${text(node)}`,
      edit: replace(method, OPPOSITES[method.name]),
      probes: [watch(node, 'reached')],
    };
  if (node.type === 'ExpressionStatement' && node.expression.callee?.type !== 'Super')
    yield { what: `without ${text(node)}`, edit: replace(node, ';'), probes: [watch(node.expression, 'reached')] };
}

export function findMutants(path, code) {
  return [...walk(parseAst(code, { lang: 'ts' }))]
    .flatMap((nodes) => [...mutantsAt(code, nodes)])
    .map(({ what, edit, probes }) => {
      const line = code.slice(0, edit.start).split('\n').length;
      return { path, line, what: what.replace(/\s+/g, ' '), edit, probes };
    });
}

export const overlap = (a, b) => a.path === b.path && a.edit.start < b.edit.end && b.edit.start < a.edit.end;

/** No two of the `mutants` may overlap. */
export const withMutants = (code, mutants) =>
  mutants
    .map(({ edit }) => edit)
    .sort((a, b) => b.start - a.start)
    .reduce((result, { start, end, text }) => result.slice(0, start) + text + result.slice(end), code);

/** Each of the `mutants` needs an `id`, which its probes report. */
export function withProbes(code, mutants) {
  const insertions = mutants
    .flatMap(({ id, probes }) => probes.map((probe) => ({ id, ...probe })))
    .flatMap(({ id, start, end, when }) => [
      { at: start, length: end - start, text: ` globalThis.mutantProbe(${id}, '${when}', (` },
      { at: end, length: Number.MAX_SAFE_INTEGER, text: '))' },
    ]);
  // From the end backwards, and at one place the inner before the outer, which then lands in front of it.
  insertions.sort((a, b) => b.at - a.at || a.length - b.length);
  return insertions.reduce((result, { at, text }) => result.slice(0, at) + text + result.slice(at), code);
}
