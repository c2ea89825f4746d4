const MAX_ATTEMPTS = 5;

/** gpgsm 2.2 cannot decrypt about one sound PKCS#12 file in a hundred. `exportAndImport` makes a new one each time. */
export async function untilGpgsmImports(exportAndImport) {
  for (let attempt = 1; ; attempt++) {
    try {
      return await exportAndImport();
    } catch (error) {
      if (attempt === MAX_ATTEMPTS || !error.message.includes('error parsing or decrypting the PKCS#12')) throw error;
    }
  }
}
