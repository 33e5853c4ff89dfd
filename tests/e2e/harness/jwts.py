"""JSON Web Tokens like the Tuist server's, made by PyJWT, and forgeries of them."""
import hashlib
import hmac
import json
import time

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.utils import base64url_encode

SECRET = "the guardian's secret, of sixty-four characters as HS512 likes it"
KEY = ec.generate_private_key(ec.SECP256R1())


def public_pem(key):
    return key.public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo).decode()


SETTINGS = dict(GUARDIAN_SECRET_KEY=SECRET, CACHE_TOKEN_PUBLIC_KEY=public_pem(KEY))


def claims(read=(), write=(), life=3600, **others):
    return {"iss": "tuist", "typ": "cache", "exp": int(time.time()) + life,
            "cache_grants": {"project": {"read": list(read), "write": list(write)}}, **others}


def hs512(claims, secret=SECRET):
    return jwt.encode(claims, secret, "HS512")


def es256(claims, key=KEY):
    return jwt.encode(claims, key, "ES256")


def forged(claims, algorithm, sign):
    parts = (json.dumps(part).encode() for part in ({"alg": algorithm, "typ": "JWT"}, claims))
    text = b".".join(map(base64url_encode, parts))
    return (text + b"." + base64url_encode(sign(text))).decode()


def forgeries(claims):
    """By name: tokens that a node with SETTINGS must refuse."""
    def mac(secret):
        return lambda text: hmac.digest(secret.encode(), text, hashlib.sha512)

    return {
        "alg none": forged(claims, "none", lambda text: b""),
        "HS512 unsigned": forged(claims, "HS512", lambda text: b""),
        "HS512 by another secret": hs512(claims, SECRET[::-1]),
        "HS512 by the public key": forged(claims, "HS512", mac(public_pem(KEY))),
        "HS256 by the secret": jwt.encode(claims, SECRET, "HS256"),
        "ES256 by the secret": forged(claims, "ES256", mac(SECRET)),
        "ES256 of zeros": forged(claims, "ES256", lambda text: bytes(64)),
        "ES256 by another key": es256(claims, ec.generate_private_key(ec.SECP256R1())),
        "ES256 by another issuer": es256({**claims, "iss": "other"}),
    }
