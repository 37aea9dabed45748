"""An authority and its certificates, made afresh for a test."""

import subprocess

from tests.rig import program


def issue(folder, name, *, by=None, password=None):
    """Write NAME.crt and NAME.key, signed by the authority ``by``, or else as an authority."""
    words = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={name}"
    words += f" -keyout {name}.key -out {name}.crt"
    words += f" -passout pass:{password}" if password else " -nodes"
    if by:
        words += f" -CA {by}.crt -CAkey {by}.key -addext subjectAltName=IP:127.0.0.1"
        words += " -addext basicConstraints=CA:false"
    else:
        words += " -addext keyUsage=keyCertSign"
    subprocess.run(
        [program("openssl"), *words.split()], cwd=folder, check=True, capture_output=True
    )
